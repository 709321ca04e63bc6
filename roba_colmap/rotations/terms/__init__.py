"""The terms of the rotations' cost, one a file. `optim/term.py` says what a term must offer."""
