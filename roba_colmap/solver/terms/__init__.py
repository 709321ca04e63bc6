"""The terms of the costs, one a file. `problem/term.py` says what a term must offer."""
