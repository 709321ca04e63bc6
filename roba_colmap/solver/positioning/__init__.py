"""Camera centres for given rotations: those of the groups, and those of the whole model."""
