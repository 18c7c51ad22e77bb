"""Signs that the entries of `[n, d]` standardised values depend on each other enough to matter."""

from collections.abc import Iterable

from torch import Tensor

_STANDARD_ERRORS = 3.5


def is_beyond(excess: Tensor, tolerance: float, noise: Tensor | float) -> bool:
    """Whether an excess is both large enough to matter and beyond chance."""
    return bool((excess > tolerance + _STANDARD_ERRORS * noise).any())


def add_up_unduly(terms: Tensor, tolerance: float, either_way: bool = False) -> bool:
    """Whether the rows' sums of `[n, m]` terms vary more than those of independent, centred terms would."""
    squares = terms.square().sum(1)
    excess = ((terms.sum(1).square() - squares) / (squares + squares.median() + 1e-30) * 2).clamp_max(12)
    mean = excess.mean()
    return is_beyond(mean.abs() if either_way else mean, tolerance, excess.std() / len(terms) ** 0.5)


def are_dependent(values: Tensor, lags: Iterable[int], tolerance: float) -> bool:
    """Whether entries at any of these `lags` are correlated within a row, with either sign in any row."""
    return any(
        add_up_unduly(values[:, k:] * values[:, :-k], tolerance) for k in lags if k < values.shape[1] - 1
    )
