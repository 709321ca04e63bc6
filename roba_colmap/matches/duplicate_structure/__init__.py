"""Duplicate structure allows several hypotheses of how the images fit together. One is chosen."""
