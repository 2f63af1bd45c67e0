"""From files and data frames to checked tables.

`sources` finds the parts of a source. `text`, `workbook` and `columnar` cut a part into blocks of raw cells, and
`reader` gives those their meaning. All but `request` and `sources` import pyarrow, so they are imported on first use.
"""
