"""Stage 3 of reading: a `RawTable` becomes a `DatedTable`, whose rows all have a date within the window.

- `load` runs the stage. It uses `undated_rows` to tell lost data from notes, and `markers` for `missing` and `zero`.
- `table` is the result. Its cells stay text until a reader asks for a column, so an unused column can hold anything.

The readers of stage 4 then call on three more modules:

- `values` parses a column as numbers, with the decimal mark that `number_format` finds for the whole file.
- `duplicates` leaves one row a date, or says which option would.
- `log` says what was read and what was not.
"""
