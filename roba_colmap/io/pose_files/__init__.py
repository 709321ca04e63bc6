"""Other programs' pose files: one reader a format, and what they share."""
