"""Runs of rows in one long array, given as (n, 2) starts and stops."""

import numpy as np


def consecutive_ranges(counts: np.ndarray) -> np.ndarray:
    """The ranges of back-to-back runs of these lengths."""
    stops = np.cumsum(counts, dtype=np.int64)
    return np.column_stack([stops - counts, stops])


def rows_in(ranges: np.ndarray) -> np.ndarray:
    """All rows of all ranges, in order."""
    counts = ranges[:, 1] - ranges[:, 0]
    return np.arange(counts.sum()) + np.repeat(ranges[:, 1] - np.cumsum(counts), counts)
