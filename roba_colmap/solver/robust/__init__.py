"""The default method. Start reading at `solve.py`."""
