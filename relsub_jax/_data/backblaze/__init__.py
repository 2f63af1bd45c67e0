"""From Backblaze's daily Drive Stats files to one row a drive.

`days` reads the files, `fleet` follows each drive from day to day, and `cohort` selects drives and accounts for them.
`days` and `fleet` import pyarrow, so they are imported on first use.
"""
