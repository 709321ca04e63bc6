"""First rotations, from the matches alone."""
