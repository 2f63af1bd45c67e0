"""From Backblaze's daily Drive Stats files to one row a drive.

`days` reads the files, `histories` follows each drive from day to day, and `cohort` selects drives and accounts for them.
`days` and `histories` import pyarrow, so they are imported on first use.
"""
