"""Turn Backblaze's daily Drive Stats files into one row a drive.

`days` reads the files, `histories` follows each drive from day to day, and `cohort` selects the drives and writes the
report. All three import pyarrow, so `read_backblaze` and the command line import them on first use.
"""
