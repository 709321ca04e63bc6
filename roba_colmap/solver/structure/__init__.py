"""One reconstruction in arrays: tracks, centres and points, for given rotations."""
