"""A Gaussian process at the observed data: its likelihood, its errors, and the runs that would help most."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchvbsl.emulators.base import Emulator
from torchvbsl.emulators.gaussian_process.failures import Failures
from torchvbsl.emulators.gaussian_process.process import Process
from torchvbsl.emulators.gaussian_process.runs import Runs
from torchvbsl.emulators.gaussian_process.tails import Tails
from torchvbsl.emulators.moments import deviations_with, log_mean
from torchvbsl.emulators.polynomial import residual_tests
from torchvbsl.emulators.region import chi_square_ratio
from torchvbsl.emulators.rows import Rows, in_both_coordinates
from torchvbsl.likelihoods.gaussian import LOG_2PI

_POINTS = 256
_REACH = 1.0
"""How far beyond all its runs a deterministic simulator's process is trusted, in sds of the prior."""
_SMALL_SQUARE, _SLOPE_OF_SIZES = 0.1, 0.68
"""For a normal residual `r`, `log(r² + _SMALL_SQUARE)` has slope `_SLOPE_OF_SIZES` in the log variance."""
_BEYOND_CHANCE = 1.5
_NUMBERS_IN_CACHE = 2**16


class ProcessLikelihood(Emulator):
    """The likelihood from a process, whose components the `[r, m]` `loadings` map to the outputs."""

    designs = True
    particles = 512

    def __init__(self, rows: Rows, runs: Runs, process: Process, loadings: Tensor) -> None:
        super().__init__(rows)
        self.process, self.size, self.interpolates = process, len(process.residuals), process.interpolates
        self._runs, self._loadings, self._natural, self._seed = runs, loadings, rows.natural, rows.seed
        self._failures = Failures.of(rows, process.kernel)
        if self.interpolates:  # A margin in the posterior's own sds would cut it off and shrink it.
            self._box = self._box[0] - _REACH, self._box[1] + _REACH

    @abstractmethod
    def _log_density(self, data: Tensor, theta: Tensor) -> Tensor:
        """The `[B]` log densities of `[B or 1, d]` data at `[B, q]` parameters, if the run succeeds."""

    @abstractmethod
    def _slopes(self, theta: Tensor) -> Tensor:
        """`[B, r]`: the slope of the observation's log density in each component's mean."""

    def theta(self, unconstrained: Tensor) -> Tensor:
        return in_both_coordinates(unconstrained, self._natural)

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(unconstrained.shape[:-1], summaries.shape[:-1])
        size = max(32, _NUMBERS_IN_CACHE // max(self._loadings.shape[1], len(self._runs.theta)))
        thetas = self.theta(unconstrained).expand(*shape, -1).reshape(shape.numel(), -1).split(size)
        if summaries.ndim == 1:
            data_sets: Any = [summaries[None]] * len(thetas)
        else:
            data_sets = summaries.expand(*shape, -1).reshape(shape.numel(), -1).split(size)
        values = [
            self._log_density(data, theta) + self._log_chance(theta)
            for data, theta in zip(data_sets, thetas, strict=True)
        ]
        return torch.cat(values).view(shape)

    def state(self) -> Any:
        return self.process.kernel.hyperparameters

    @cached_property
    def lacks_fit(self) -> bool:
        residuals = self.process.residuals
        z = self.process.kernel.whiten(self._runs.theta[-len(residuals) :])
        return not self.interpolates and (
            residual_tests.not_gaussian(residuals) or residual_tests.patterned(z, residuals)
        )

    def deviations(self, draws: Tensor) -> Tensor:
        """Draws of the error due to the means, their covariance, and what the process omits or blurs."""
        theta = self.theta(draws[:_POINTS])
        covariance, nuggets = self.process.covariance(theta)
        covariance = covariance + nuggets.diag() * self.interpolates
        slopes = self._slopes(theta)
        products = (slopes * self.process.variances) @ slopes.T
        of_variances = 0 if self.interpolates else products.square() / (2 * self.size)
        total = covariance * products + of_variances
        if self.interpolates:  # The process's own variance has widened the posterior.
            total = total.addr(*[total.diagonal() / 2] * 2)
        else:
            total = total.addr(*[self._varying_noise(theta, slopes)] * 2)
        if self._failures is not None:
            total = total.addr(*[self._failures.deviation(theta)] * 2)
        return deviations_with(total)

    def _varying_noise(self, theta: Tensor, slopes: Tensor) -> Tensor:
        """The `[B]` changes in the log-likelihood if each variance followed θ as its residuals do.

        The log squared residuals are regressed on a parabola in each parameter. Chance alone gives zero.
        """
        residuals = self.process.residuals
        places, dim = self._runs.theta[-len(residuals) :], self.region.dim
        sd, mean = torch.std_mean(places[:, dim:], 0)
        design, basis = (
            torch.cat([z, z.square() - 1], 1)
            for z in (((x[:, dim:] - mean) / sd).nan_to_num().clamp(-2.5, 2.5) for x in (places, theta))
        )
        centre, sizes = design.mean(0), (residuals.square() + _SMALL_SQUARE).log()
        design, sizes = design - centre, sizes - sizes.mean(0)
        trend = torch.linalg.solve(design.T @ design + torch.eye(len(centre)).to(design), design.T @ sizes)
        chance = len(centre) / len(sizes) * chi_square_ratio(trend.numel(), _BEYOND_CHANCE)
        explained = ((design @ trend).square().sum(0) / sizes.square().sum(0)).mean()
        log_ratios = (basis - centre) @ trend * (1 - chance / explained).clamp_min(0).sqrt() / _SLOPE_OF_SIZES
        return (log_ratios * (slopes.square() * self.process.variances - 1)).sum(1) / 2

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        """Picks in turn the run that most reduces the variance over all candidates (Cohn 1996)."""
        theta = self.theta(candidates)
        covariance, nuggets = self.process.covariance(theta)
        chances, picks = self._log_chance(theta).exp(), []
        variances = covariance.diagonal().clamp_min(0) + nuggets
        # A few candidates far out in the tails hold most of the variance, and must not draw every run.
        weights, floor = chances / (variances + variances.median()), nuggets + 1e-9 * variances
        for _ in range(count):
            variances = covariance.diagonal().clamp_min(0) + floor
            best = (chances * (covariance.square() @ weights) / variances).nan_to_num().argmax()
            covariance = covariance.addr(covariance[best], covariance[best] / variances[best], alpha=-1)
            chances = chances.index_fill(0, best, 0.0)
            picks.append(best)
        return candidates[torch.stack(picks)]

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        if self.lacks_fit:
            return None
        values = self.log_likelihood(unconstrained) + log_weights
        typical = unconstrained[torch.multinomial(values.softmax(0).cpu(), 64, True, generator=generator)]
        value, noise = log_mean(values)
        return value, math.hypot(noise, float(self.deviations(typical).square().mean().sqrt()))

    def _outputs(self, components: Tensor) -> Tensor:
        return self._runs.scale.inverse(torch.addmm(self._runs.centre, components, self._loadings))

    def _drawn_outputs(self, unconstrained: Tensor) -> Tensor:
        """Outputs drawn as the means plus the near rows' own errors, which may be heavy-tailed."""
        (means, variances), residuals = self.process(self.theta(unconstrained)), self.process.residuals
        picks = torch.arange(len(means), device=means.device) % len(residuals)
        return self._outputs(means + variances.sqrt() * residuals[picks])

    def _log_chance(self, theta: Tensor) -> Tensor:
        return theta.new_zeros(len(theta)) if self._failures is None else self._failures(theta)


class OfSummaries(ProcessLikelihood):
    """The likelihood of summaries that scatter around the process on its scale, with `Tails` for noise."""

    def __init__(self, rows: Rows, runs: Runs) -> None:
        sds = (runs.errors.square().mean(0) + _rounding(rows, runs)).sqrt()
        floor = _rounding(rows, runs).sqrt() / sds
        # Summaries on a grid are spread over their cells, so that one that seldom varies has a variance.
        spread = torch.randn(runs.errors.shape, generator=rows.generator(), dtype=sds.dtype, device="cpu")
        errors = runs.errors / sds + floor * spread.to(sds.device)
        process = Process(runs.kernel, runs.theta, runs.values / sds, errors, 0.0, False, rows.poll)
        super().__init__(rows, runs, process, process.axes.T * sds)
        self._projection, self._log_sds = process.axes / sds[:, None], sds.log().sum()
        self._floor = floor.square() @ process.axes.square()
        self._tails = Tails(process.residuals)

    def sample(self, unconstrained: Tensor) -> Tensor:
        return self._drawn_outputs(unconstrained)

    def _log_density(self, data: Tensor, theta: Tensor) -> Tensor:
        gaps, variances = self._gaps(data, theta)
        height = self._tails((gaps.square() / variances).sum(1)) - (variances.log() + LOG_2PI).sum(1) / 2
        return height + self._runs.scale.log_slope(data) - self._log_sds

    def _slopes(self, theta: Tensor) -> Tensor:
        gaps, variances = self._gaps(self.observed[None], theta)
        return gaps / variances * self._tails.precision((gaps.square() / variances).sum(1))[:, None]

    def _gaps(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The data's `[B, r]` residuals from the process's means, and their variances."""
        means, variances = self.process(theta)
        targets = (self._runs.scale(data) - self._runs.centre) @ self._projection
        return targets - means, variances + self._floor


def _rounding(rows: Rows, runs: Runs) -> Tensor:
    """The `[d]` variances due to rounding each summary to its grid, on the process's scale."""
    cells = runs.scale(rows.observed + rows.resolution) - runs.scale(rows.observed)
    return cells.square() / 12 + 1e-20
