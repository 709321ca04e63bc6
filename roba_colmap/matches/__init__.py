"""The ways in which matches mislead, one a file."""
