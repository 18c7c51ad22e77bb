"""Telling rows that were stored twice from simulations that were run twice at the same θ."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def row_keys(values: NDArray[Any]) -> NDArray[np.uint64]:
    """`[n]` hashes of `[n, k]` numbers, which are equal for equal rows."""
    hashes = pd.util.hash_array(np.where(np.isnan(values), np.nan, values + 0.0).astype(np.float64).ravel())
    weights = np.random.PCG64(0).random_raw(values.shape[1]) | np.uint64(1)
    return (hashes.reshape(values.shape) * weights).sum(1, dtype=np.uint64)


def are_copies(theta: NDArray[np.uint64], data: NDArray[np.uint64], valid: NDArray[np.bool_]) -> Any:
    """Whether each of `n` rows is a copy of an earlier one, from the `row_keys` of its θ and of its data.

    Equal rows are copies unless chance can explain them. It can if some θ has several results, and some
    result has several θ, as with counts on a grid. Only the `valid` rows, which did not fail, show that.
    """
    rows = pd.DataFrame({"theta": theta, "data": data})
    distinct = rows[valid].drop_duplicates()
    by_chance = distinct["theta"].duplicated().any() and distinct["data"].duplicated().any()
    repeats = rows.duplicated().to_numpy()
    # Failures at one θ are always equal, so they count as copies only beside copies of valid rows.
    return repeats & (not by_chance) & (valid | (repeats & valid).any())


def are_among(keys: NDArray[np.uint64], known: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Whether each key is among the `known` ones, where a key that is known `k` times matches `k` times."""
    ours, theirs = (
        pd.MultiIndex.from_arrays([own, pd.Series(own).groupby(own).cumcount()]) for own in (keys, known)
    )
    return ours.isin(theirs)
