"""Tracks, positions and points, for given rotations."""
