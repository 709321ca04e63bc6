"""Rotations, graphs and sparse linear solvers."""
