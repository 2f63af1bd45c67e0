"""Turn Backblaze's daily Drive Stats files into one row a drive, or into histories of their SMART values.

`days` reads the files, `histories` follows each drive from day to day, and `smart` follows its SMART values. `cohort`
selects the drives and writes the report, and `tables` makes the result. They import pyarrow, so `read_backblaze` and
the command line import them on first use.
"""
