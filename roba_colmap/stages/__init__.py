"""The steps of a job. Each takes values and returns new ones."""
