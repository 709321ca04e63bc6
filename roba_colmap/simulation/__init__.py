"""Synthetic scenes with known rotations, written as real COLMAP databases."""
