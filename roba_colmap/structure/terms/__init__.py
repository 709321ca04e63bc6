"""The terms of the centres' cost, one a file. `optim/term.py` says what a term must offer."""
