"""Rotations, similarities and plain graphs."""
