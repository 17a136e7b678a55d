"""Stage 4 of reading: the public functions, which turn a `DatedTable` into the pandas objects that a family takes.

- `columns`, `periods` and `split` serve any family.
- `counts`, `defaults` and `scenarios` serve `jc.defaults`, and `panels` serves `jc.panel`.
- `curves`, `discount_curves` and `recoveries` serve `jc.spreads` and `jc.cds`.

The last three share these steps:

1. `curve_tables` loads the one or more tables that hold a curve.
2. `tenor_labels` and `tenor_columns` find the rows or columns of each maturity, and `units` makes them decimals.
   `curve_values` puts those together.
3. `quote_kinds` recognises discount factors and prices, and `conversions` turns them into yields and upfronts.

A wide file has a column for each series. A long one has one column of values, and a key column that names each row's
series.
"""
