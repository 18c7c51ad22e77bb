"""The likelihood of approximate Bayesian computation (ABC), with a Gaussian kernel.

For simulated summaries `sᵢ` and observed `s`, the estimate is `Σᵢ N(s; sᵢ, K) / N`, where `K` is the kernel's
covariance: equation (4) of Ong, Nott, Tran, Sisson and Drovandi (2018).
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_positive
from torchvbsl.likelihoods.base import Source
from torchvbsl.likelihoods.gaussian import LOG_2PI, gaussian_fit, plug_in
from torchvbsl.likelihoods.moments import factorize
from torchvbsl.likelihoods.pseudo_marginal import (
    LARGEST_VARIANCE,
    PseudoMarginalLikelihood,
    PseudoMarginalSettings,
    pilot_moments,
)

STANDARD_TOLERANCE = 0.08
"""The kernel's variance as a share of the summaries' own. It widens a Gaussian posterior by at most 4%."""
_TOLERABLE_WIDENING = 0.15
_NOISE_ROWS = 4096


def abc_kernel_log_likelihood(summaries: Tensor, observed: Tensor, tolerance: float) -> Tensor:
    """The log of the mean of a Gaussian kernel with variance `tolerance`: `[..., N, d]` and `[d]` to `[...]`.

    A simulation that is not finite has kernel zero, so the chance of a valid simulation is a factor.
    """
    check_positive("tolerance", tolerance)
    identity = torch.eye(summaries.shape[-1], dtype=torch.float64, device=summaries.device)
    terms = log_kernel(summaries.double() - observed.double(), math.sqrt(tolerance) * identity)
    return terms.logsumexp(-1) - math.log(summaries.shape[-2])


def log_kernel(residual: Tensor, scale_tril: Tensor) -> Tensor:
    """The kernel's log density `[...]`, at residuals `[..., d]`, for its Cholesky factor `[d, d]`."""
    rows = residual.reshape(-1, residual.shape[-1])
    whitened = torch.linalg.solve_triangular(scale_tril.T, rows, upper=True, left=False)
    distance = torch.einsum("ij,ij->i", whitened, whitened).nan_to_num_(math.inf, math.inf)
    constant = len(scale_tril) * LOG_2PI / 2 + scale_tril.diagonal().log().sum()
    return (-distance / 2 - constant).reshape(residual.shape[:-1])


@dataclass
class ABCKernel(PseudoMarginalSettings):
    """The ABC likelihood, for summaries of any distribution. Its cost grows about fourfold with each one."""

    is_a_mean = True

    tolerance: float | None = None
    """The kernel's variance, in the summaries' own units. None: 0.08 of their covariance at one theta."""

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)

    def build(self, source: Source, simulations_per_draw: int) -> PseudoMarginalLikelihood:
        return KernelLikelihood(source, simulations_per_draw, self.tolerance)

    def most_simulations(self, dim: int) -> int:
        return min(20_000, max(1000, 100 * 4**dim))


class KernelLikelihood(PseudoMarginalLikelihood):
    """The estimator that `ABCKernel` builds. By default its kernel follows the summaries' covariance."""

    saved = (*PseudoMarginalLikelihood.saved, "noise_tril")

    def __init__(self, source: Source, simulations_per_draw: int, tolerance: float | None) -> None:
        super().__init__(source, simulations_per_draw)
        self.tolerance = tolerance
        self._identity = torch.ones_like(self.observed).diag()
        self.noise_tril = self._identity
        """The Cholesky factor of the summaries' covariance at one theta, from the latest pilot."""

    @property
    def kernel_tril(self) -> Tensor:
        if self.tolerance is None:
            return math.sqrt(STANDARD_TOLERANCE) * self.noise_tril
        return math.sqrt(self.tolerance) * self._identity

    @property
    def widening(self) -> float:
        """The most by which the kernel widens the summaries' spread in any direction, as a fraction."""
        ratio = torch.linalg.solve_triangular(self.noise_tril, self.kernel_tril, upper=False)
        return math.sqrt(1 + float(torch.linalg.matrix_norm(ratio, 2)) ** 2) - 1

    def estimate(self, summaries: Tensor) -> Tensor:
        if self.strict:
            return self.assess(summaries)[0]
        too_noisy = self.forecast(summaries) > LARGEST_VARIANCE * summaries.shape[1]
        self.note_replaced(too_noisy)
        return self.stand_in(summaries).where(too_noisy, self.assess(summaries)[0])

    def terms(self, summaries: Tensor) -> Tensor:
        """The log kernel of each simulation: `[..., d]` to `[...]`."""
        return log_kernel(summaries - self.observed, self.kernel_tril)

    def assess(self, summaries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        terms, size = self.terms(summaries), summaries.shape[1]
        total = terms.logsumexp(1)
        variance = (2 * (terms - total[:, None])).exp().sum(1).nan_to_num(0.0) - 1 / size
        return total - math.log(size), variance.clamp_min(0), torch.zeros_like(total, dtype=torch.bool)

    def stand_in(self, summaries: Tensor) -> Tensor:
        """The synthetic likelihood of the summaries plus the kernel's noise, whose density ABC estimates."""
        generator = self.source.run.generator()
        noise = torch.randn(summaries.shape, dtype=torch.float64, generator=generator, device="cpu")
        return super().stand_in(summaries + noise.to(summaries.device) @ self.kernel_tril.T)

    def forecast(self, pilot: Tensor) -> Tensor:
        """`N` times the log estimate's variance: measured if several simulations are near, else Gaussian."""
        self._measure_noise(pilot)
        moments, chance = pilot_moments(pilot, self.observed)
        kernel_tril, size = self.kernel_tril, pilot.shape[1]

        def log_density(share: float) -> Tensor:
            covariance = moments.covariance + share * kernel_tril @ kernel_tril.T
            scale_tril, _ = factorize(covariance, self.source.resolution, self.observed)
            return plug_in(gaussian_fit(self.observed - moments.mean, scale_tril, moments.successes))

        peak = -len(kernel_tril) / 2 * math.log(4 * math.pi) - kernel_tril.diagonal().log().sum()
        predicted = (peak + log_density(0.5) - 2 * log_density(1.0)).exp() / chance - 1
        measured = self.assess(pilot)[1]
        return (size * measured).where((measured < 0.2) & (moments.successes > 4), predicted)

    def _measure_noise(self, pilot: Tensor) -> None:
        """Sets `noise_tril` by Huber's scatter of differences at one theta, which resists heavy tails."""
        size, dim = pilot.shape[1:]
        pairs = min(size // 2, math.ceil(max(_NOISE_ROWS, 10 * dim) / len(pilot)))
        noise = (pilot[:, :pairs] - pilot[:, pairs : 2 * pairs]).flatten(0, 1) / math.sqrt(2)
        noise = noise[noise.isfinite().all(1)]
        if len(noise) < dim + 2:
            return
        typical = noise.square().where(noise != 0, math.nan).nanmedian(0).values.nan_to_num(0.0)
        scatter, limit = (typical / 0.455).diag(), dim + 3 * math.sqrt(2 * dim)
        for _ in range(6):
            self.noise_tril = factorize(scatter[None], self.source.resolution, self.observed)[0][0]
            whitened = torch.linalg.solve_triangular(self.noise_tril, noise.T, upper=False)
            scatter = noise.T * (limit / whitened.square().sum(0)).clamp_max(1) @ noise / len(noise)

    @property
    def biased(self) -> bool:  # type: ignore[override]
        return self.widening > _TOLERABLE_WIDENING

    def concerns(self) -> list[str]:
        if not self.biased:
            return super().concerns()
        advice = (
            f"The ABC tolerance widens the posterior by up to {self.widening:.0%}. "
            "Lower likelihood.tolerance, or leave it unset."
        )
        return [advice, *super().concerns()]

    def details(self) -> dict[str, Any]:
        return super().details() | {
            "abc_tolerance": self.tolerance or STANDARD_TOLERANCE,
            "abc_tolerance_units": "standardised" if self.tolerance is None else "the summaries' own",
            "abc_kernel_sd": self.kernel_tril.norm(dim=1).tolist(),
            "abc_widening": self.widening,
        }
