"""What the command line does when no columns are named: it shows the top of the file, and suggests how to read it.

The suggestions are only printed, and never acted on. They keep three rules. Every column is accounted for. A name is
not evidence: values must bear it out, and where they cannot decide, each reading is printed with the question that
separates them. And no suggestion loses the running units.

`showing` prints the preview, from the cells in `sampled_table`. `advising` puts the commands together from the
answers to separate questions, each of which has a module that ends in `_choices`.
"""
