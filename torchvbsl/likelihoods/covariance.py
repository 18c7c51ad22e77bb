"""Options of the covariance estimate: shrinkage, whitening (Priddle and others, 2022), rank correlation."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_choice
from torchvbsl.likelihoods.centre import Centre
from torchvbsl.likelihoods.penalty import FOLDS, cross_validated_penalty
from torchvbsl.likelihoods.ranks import gaussian_rank_correlation
from torchvbsl.likelihoods.shrinkage import SHRINKAGES, split_covariance
from torchvbsl.storage.stateful import Stateful

_VALIDATING_DRAWS = 4
_LARGEST_DISTORTION = 0.3


@dataclass
class ShrinkageOptions:
    """The settings that shrink the summaries' correlation matrix."""

    shrinkage: str | None = None
    """The estimator, `warton` or `graphical_lasso`. Either allows fewer simulations a draw than summaries."""
    penalty: float | None = None
    """The shrinkage's strength, in (0, 1], where 1 leaves no correlation. None: by cross-validation."""
    whitening: bool = False
    """Whether to decorrelate the summaries first, so that shrinkage costs little accuracy."""

    def __post_init__(self) -> None:
        for name in ("whitening", "rank_correlation"):
            if not isinstance(getattr(self, name, False), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.shrinkage is not None:
            check_choice("shrinkage", self.shrinkage, SHRINKAGES)
        elif self.whitening or self.penalty is not None:
            raise ValueError(
                f"{'whitening' if self.whitening else 'penalty'} does nothing without shrinkage. "
                f"Set shrinkage to {' or '.join(SHRINKAGES)} as well."
            )
        if self.penalty is None:
            return
        if isinstance(self.penalty, bool) or not isinstance(self.penalty, Real):
            raise TypeError(f"penalty must be a number, or None to choose it, not {self.penalty!r}.")
        if not 0 < self.penalty <= 1:
            raise ValueError(f"penalty must be above 0 and at most 1, not {self.penalty}.")


@dataclass
class CovarianceOptions(ShrinkageOptions):
    """The settings of shrinkage, and the choice of rank correlation."""

    rank_correlation: bool = False
    """Whether to take the correlations from normal scores, which outliers disturb less."""


class CovarianceEstimator(Stateful):
    """Estimates each draw's covariance under these options.

    The whitening and the automatic penalty should suit the posterior's centre, so both adapt during the fit.
    """

    saved = ("centre", "axes", "penalty", "_penalty_due", "_too_tight")

    def __init__(self, options: ShrinkageOptions, rank_correlation: bool, observed: Tensor) -> None:
        self.options, self.rank_correlation = options, rank_correlation
        self.shrinkage = None if options.shrinkage is None else SHRINKAGES[options.shrinkage]
        self.centre = None if self.shrinkage is None else Centre(len(observed), observed)
        self.axes: Tensor | None = None
        self.penalty = float(options.penalty or 1.0)
        self._penalty_due = self.shrinkage is not None and options.penalty is None
        self._too_tight = 0.0

    def __call__(self, centred: Tensor, valid: Tensor) -> Tensor:
        """Covariances `[S, d, d]`, from centred summaries `[S, N, d]` that are zero where not `valid`."""
        count = valid.sum(1).double()
        colouring = None
        if self.centre is not None:
            self.centre.add(centred, count)
            if self.axes is not None:
                centred = centred @ (self.axes / self.centre.scale[:, None])
                colouring = self.axes * self.centre.scale[:, None]
        if self._penalty_due:
            self._choose_penalty(centred, valid)
        freedom = (count - 1).clamp_min(1)
        if self.shrinkage is not None and self.penalty == 1:
            variances = centred.square().sum(1) / freedom[:, None]
            return (
                variances.diag_embed()
                if colouring is None
                else (colouring * variances[:, None]) @ colouring.T
            )
        sd, correlation = split_covariance(centred.mT @ centred / freedom[:, None, None])
        if self.rank_correlation:
            correlation = gaussian_rank_correlation(centred.where(valid[..., None], torch.nan))
        if self.shrinkage is not None:
            correlation = self.shrinkage.shrink(correlation, self.penalty)
        covariance = correlation.mul_(sd[:, None]).mul_(sd[..., None])
        return covariance if colouring is None else colouring @ covariance @ colouring.T

    def watch_ranks(self, scale_tril: Tensor, size: int) -> None:
        """Tracks how often a summary's variance given the others is under `1 / size`, too fine for ranks."""
        unexplained = scale_tril.diagonal(dim1=1, dim2=2).square() / scale_tril.square().sum(2)
        share = float((unexplained.amin(1) < 1 / size).double().mean())
        self._too_tight += min(1.0, len(scale_tril) / 200) * (share - self._too_tight)

    def adapt(self, settling: bool) -> None:
        """Updates the whitening and the penalty. Call between batches, so that none is whitened by itself."""
        if self.centre is None or not self.centre.update(settling):
            return
        if self.options.whitening:
            self.axes = self.centre.principal_axes()
        updates = self.centre.updates
        if self.options.penalty is None and (settling or updates in (1, 2, 4) or updates % 8 == 0):
            self._penalty_due = True

    def details(self) -> dict[str, Any]:
        ranks: dict[str, Any] = {"rank_correlation": True} if self.rank_correlation else {}
        if self.shrinkage is None:
            return ranks
        return ranks | {
            "shrinkage": self.options.shrinkage,
            "penalty": self.penalty,
            "whitening": self.options.whitening,
        }

    def concerns(self) -> list[str]:
        tight = (
            "Some summaries are correlated more tightly than their ranks can show, so the posterior may be "
            "too wide. Replace one of them by its difference from the others, or raise simulations_per_draw."
        )
        return [tight] * (self._too_tight > 0.5) + self._discarded_correlations()

    def _discarded_correlations(self) -> list[str]:
        """A warning if shrinkage without whitening distorts the correlations by more than their noise."""
        if self.centre is None or self.shrinkage is None or self.axes is not None or not self.centre.updates:
            return []
        correlation = self.centre.correlation
        scale_tril = torch.linalg.cholesky(self.shrinkage.shrink(correlation, self.penalty))
        half = torch.linalg.solve_triangular(scale_tril, correlation, upper=False)
        ratios = torch.linalg.eigvalsh(torch.linalg.solve_triangular(scale_tril, half.T, upper=False))
        noise = 3 * (len(ratios) / self.centre.rows) ** 0.5
        if ratios.clamp_min(1e-12).log().abs().max() < _LARGEST_DISTORTION + noise:
            return []
        return [
            f"Shrinkage with penalty {self.penalty:g} discards real correlations between the summaries, so "
            "the posterior may be off in place and in width. "
            "Set whitening=True, or raise simulations_per_draw."
        ]

    def _choose_penalty(self, centred: Tensor, valid: Tensor) -> None:
        counts, draws = valid.sum(1).sort(descending=True, stable=True)
        draws = draws[:_VALIDATING_DRAWS][counts[:_VALIDATING_DRAWS] >= 0.8 * counts[0]]
        rows = int(counts[len(draws) - 1])
        if rows >= FOLDS and self.shrinkage is not None:
            sample = torch.stack([centred[draw][valid[draw]][:rows] for draw in draws])
            self.penalty, self._penalty_due = cross_validated_penalty(sample, self.shrinkage), False
