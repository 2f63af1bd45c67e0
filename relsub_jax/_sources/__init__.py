"""Where the rows live: in memory, in files, on several hosts, or nowhere but in a digest."""
