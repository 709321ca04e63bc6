"""Centres and points for given rotations, bundle adjustment, and the world frame."""
