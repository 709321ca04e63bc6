"""Errors against a reference, and the reports and figures that show results."""
