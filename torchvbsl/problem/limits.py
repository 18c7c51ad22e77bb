"""The largest problems that `fit` accepts. Past them, one step needs gigabytes."""

MAX_SUMMARIES = 5_000
MAX_RAW_VALUES = 65_536
"""The most numbers in a data set that has no summary function, under the default method."""
