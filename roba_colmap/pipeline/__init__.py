"""The one job, and what holds while it runs."""
