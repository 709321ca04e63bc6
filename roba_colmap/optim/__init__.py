"""Nonlinear least squares that knows no particular problem: blocks, terms and one loop."""
