"""The values that the pipeline passes on, and their parts."""
