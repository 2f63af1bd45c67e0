"""Where the rows live. A method asks of its data only to sum over the rows, score them and draw from them.

`hosted` supplies these from chunks in memory, in files or on several hosts, and `resident` inside one traced program.
"""
