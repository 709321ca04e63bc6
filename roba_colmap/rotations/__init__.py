"""First rotations, their refinement, and their uncertainty."""
