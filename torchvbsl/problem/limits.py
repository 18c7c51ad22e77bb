"""The largest problems that `fit` accepts. Past them, one step needs gigabytes."""

MAX_SUMMARIES = 5_000
MAX_RAW_VALUES = 65_536
"""Of a data set with no summary, under the default method."""
