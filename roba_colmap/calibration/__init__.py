"""Find and correct cameras that are not as declared."""
