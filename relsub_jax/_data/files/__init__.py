"""Read files and data frames into checked tables of lifetimes.

The work has three stages.

1. `finding` turns a source into its `parts`: one for each file, zip member or data frame.
2. `text`, `workbook` and `columnar` cut a part into `blocks` of raw cells, which look alike whatever the format.
3. `decoding` gives the cells their meaning as numbers, dates, flags or labels, and `unit_rows` makes tables of them.

`reader` drives the last two stages for a `request`, and `row_storage` holds the tables that come out.

Importing the library must not import pyarrow, which is slow to load. Only `request`, `finding`, `parts`,
`running_list` and `row_storage` may therefore be imported at the top of a module that loads with the library.
"""
