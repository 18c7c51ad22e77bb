"""How much each summary says about each parameter, by a linear model of the summaries over the posterior."""

import torch
from torch import Tensor

_ROWS_A_SUMMARY = 4
"""With fewer rows for each summary, the summaries' noise is taken as independent."""


def sensitivities(theta: Tensor, summaries: Tensor) -> Tensor:
    """The `[d, p]` sensitivities, from `[n, p]` posterior draws and the `[n, d]` summaries simulated there.

    Write `s = Bθ + ε`, with noise of precision `Ω`, and `C` for the posterior's covariance. A change `δ` in
    the observed summaries moves the posterior mean by `C Bᵀ Ω δ` (Andrews, Gentzkow and Shapiro, 2017). Each
    entry is that move in posterior sds, when one summary changes by its sd given θ and the other summaries.
    """
    valid = summaries.isfinite().all(1)
    if valid.sum() < _ROWS_A_SUMMARY * theta.shape[1] + 8:
        raise ValueError("Too few simulations gave valid summaries. Pass the simulator, with a larger count.")
    theta, summaries = (_standardised(rows[valid].cpu().double()) for rows in (theta, summaries))
    slopes = torch.linalg.lstsq(theta, summaries, driver="gelsd").solution
    noise = summaries - theta @ slopes
    pulls = theta.T @ theta / len(theta) @ slopes / noise.std(0)
    if len(noise) >= _ROWS_A_SUMMARY * noise.shape[1]:
        noise = _standardised(noise)
        precision = torch.linalg.pinv(noise.T @ noise / len(noise), rtol=1e-9, hermitian=True)
        pulls = pulls.nan_to_num(0.0, 0.0, 0.0) @ precision / precision.diagonal().sqrt()
    return pulls.nan_to_num(0.0, 0.0, 0.0).T


def _standardised(rows: Tensor) -> Tensor:
    return (rows - rows.mean(0)) / rows.std(0).clamp_min(1e-300)
