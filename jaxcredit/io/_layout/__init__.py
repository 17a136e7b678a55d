"""Stage 2 of reading: a grid of cells becomes a `RawTable`, with a header, one row a date, and one name's data.

The cells stay as they were written. `load` runs the steps, in this order:

1. `stacked` splits a grid that has several tables, one under another.
2. `header` finds the header among the titles, and names the columns.
3. `side_by_side` joins series that each have a column of dates of their own.
4. `date_columns` finds the column of dates. If there is none, `dates_across` looks for a row of them.
5. `date_parts` joins a year to a month, quarter or week in another column.
6. `selection` applies the option `where`, with names matched by `key_labels`.

The thresholds in these modules are rules of thumb. Most ask for a majority and not for every cell, since a column also
holds its headings, footers and the odd typing error.
"""
