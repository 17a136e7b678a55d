"""What the `spreads` and `cds` families share: curves as markets quote them. Internal.

Every name without an underscore in these modules is offered to the other packages.

- `tables`, `ticks`, `units`, `revisions`: checking a table of curves, its rounding, and a daily update to it.
- `error_model`: pricing errors that persist, have heavy tails and change in scale.
- `curve_filter`: their filter, with its records in `filter_types` and its steps in `conditioning` and `adaptation`.
- `horizon_model`: the law of a change over several dates, with its `predictors` and its fit in `horizon_forecasts`.
- `backtest`, `historical`: the test, and the rivals, that every forecast of a curve must meet.
"""
