"""Stage 1 of reading: a file's bytes become a grid of cells. Nothing here knows of headers or columns' meanings.

- `files` opens a file and tells its format. It hands text to `encodings` and `text`, and spreadsheets to `workbooks`.
- `grid` is the result, a `CellGrid`.
- `parse_numbers` says what one cell could mean as a number, as `_base.parse_dates` does for dates.
"""
