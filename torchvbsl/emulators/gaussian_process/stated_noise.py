"""A Gaussian process of the noise-free output `z`, under noise that the user states, with parameters `σ`.

    p(x | θ) = ∫ noise(x | z, σ) N(z; mean(θ), variance(θ)) dz

Laplace's method gives the integral. A Gaussian that stands for the noise, from its Fisher information near
the data, says where the integrand peaks and how wide it is. The height there is the noise's exact density, so
the likelihood becomes exact as the process's variance falls.
"""

import torch
from torch import Tensor

from torchvbsl.emulators.gaussian_process.likelihood import ProcessLikelihood
from torchvbsl.emulators.gaussian_process.outputs import held_out_covariance, principal_axes
from torchvbsl.emulators.gaussian_process.process import Process
from torchvbsl.emulators.gaussian_process.runs import Runs
from torchvbsl.emulators.rows import Rows

_DRAWS, _DRAWS_ON_THE_WAY = 384, 48
"""The numbers of noisy data sets that estimate the Fisher information: at the end, and in each step."""
_SCORING_STEPS = 5
_STEP_SIZES = (0.0, 0.01, 0.04, 0.15, 0.5, 1.0)
_SMALLEST_COMPONENT = 0.01
"""The outputs are taken as constant along axes on which they vary by less than this, in sds of the noise."""


class _Scores:
    """Slopes of the noise's log density in the outputs, on the process's scale."""

    def __init__(self, rows: Rows, runs: Runs) -> None:
        assert rows.noise is not None
        self._rows, self._runs, self._noise = rows, runs, rows.noise

    def log_prob(self, data: Tensor, values: Tensor, unconstrained: Tensor) -> Tensor:
        theta = self._rows.natural(unconstrained[None]).expand(len(values), -1)
        return self._noise.log_prob(data, self._runs.scale.inverse(values + self._runs.centre), theta)

    def of(self, data: Tensor, value: Tensor, unconstrained: Tensor) -> Tensor:
        """The scores of `[B, d]` data sets at one output and one θ: `[B, m]`."""
        with torch.enable_grad():
            values = value.repeat(len(data), 1).requires_grad_()
            (slopes,) = torch.autograd.grad(self.log_prob(data, values, unconstrained).sum(), values)
        return slopes.nan_to_num(0.0, 0.0, 0.0)

    def drawn(self, value: Tensor, unconstrained: Tensor, count: int) -> Tensor:
        """The scores of data sets that the noise draws there. Their covariance is the Fisher information."""
        self._rows.poll()
        clean = self._runs.scale.inverse(value + self._runs.centre).expand(count, -1)
        theta = self._rows.natural(unconstrained[None]).expand(count, -1)
        return self.of(self._noise.sample(clean, theta, self._rows.seed), value, unconstrained)

    def near_the_data(self) -> Tensor:
        """`[m]`: an output that fits the observation well, by Fisher scoring from the best run."""
        values, observed, centre = self._runs.values, self._rows.observed[None], self._rows.region.loc
        near = values[-len(self._runs.errors) :]
        value = values[self.log_prob(observed, values, centre).argmax()]
        for _ in range(_SCORING_STEPS):
            information = self.drawn(value, centre, _DRAWS_ON_THE_WAY).square().mean(0)
            spans = (near - value) * (2 / len(near) ** 0.5)
            variances, axes = principal_axes((spans * information) @ spans.T)
            step = (self.of(observed, value, centre)[0] @ spans.T @ axes / (1 + variances)) @ axes.T @ spans
            tried = value + value.new_tensor(_STEP_SIZES)[:, None] * step
            heights = self.log_prob(observed, tried, centre)
            value = tried[heights.argmax()]
            if not heights.max() > heights[0] + 1:
                break
        return value


class WithStatedNoise(ProcessLikelihood):
    """The likelihood above. Its components are in sds of the noise at the region's centre."""

    def __init__(self, rows: Rows, runs: Runs) -> None:
        assert rows.noise is not None
        self._noise, self._scores, centre = rows.noise, _Scores(rows, runs), rows.region.loc
        self._reference = self._scores.near_the_data()
        drawn = self._scores.drawn(self._reference, centre, _DRAWS)
        projection, loadings = _components(runs, drawn)
        process = Process(
            runs.kernel,
            runs.theta,
            runs.values @ projection,
            runs.errors @ projection,
            1.0,
            runs.is_deterministic,
            rows.poll,
        )
        super().__init__(rows, runs, process, process.axes.T @ loadings)
        self._projection, self.exhaustive = projection @ process.axes, self.interpolates
        self._observed_target = self._targets(self.observed[None])
        self._linearise(drawn)

    def sample(self, unconstrained: Tensor) -> Tensor:
        return self._noise.sample(
            self._drawn_outputs(unconstrained), self._natural(unconstrained), self._seed
        )

    def surprise(self, unconstrained: Tensor, clean: Tensor) -> Tensor:
        means, variances = self.process(self.theta(unconstrained))
        errors = (self._runs.scale(clean) - self._runs.centre) @ self._projection - means
        return errors.square().sum(1) / variances.sum(1)

    def _linearise(self, drawn: Tensor) -> None:
        """Finds how the noise's own parameters change its log variance and its peak in each component."""
        centre, dim = self.region.loc, self.region.dim
        self._widening, self._moving = centre.new_zeros(2, dim, len(self._loadings))
        information = (drawn @ self._loadings.T).square().mean(0)
        for index in sorted(set(range(dim)) - set(self._noise.coordinates.tolist())):
            step = self.region.sd[index].clamp_max(1) / 2
            moved = centre.index_add(0, torch.as_tensor([index], device=centre.device), step[None])
            other = (self._scores.drawn(self._reference, moved, _DRAWS) @ self._loadings.T).square().mean(0)
            ratio = (information / other).nan_to_num(1.0, 1.0).clamp(1e-3, 1e3)
            target = self._targets(self.observed[None], moved, ratio)
            self._widening[index], self._moving[index] = (
                ratio.log() / step,
                (target - self._observed_target)[0] / step,
            )

    def _targets(self, data: Tensor, at: Tensor | None = None, variances: Tensor | float = 1.0) -> Tensor:
        """`[B, r]`: for each data set, the components at which the noise's Gaussian stand-in peaks."""
        slopes = self._scores.of(data, self._reference, self.region.loc if at is None else at)
        return self._reference @ self._projection + slopes @ self._loadings.T * variances

    def _integrand(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The process's means and variances, the noise's variances, and the slopes in the means."""
        is_observed = len(data) == 1 and data.data_ptr() == self.observed.data_ptr()
        offsets = (theta[:, : self.region.dim] - self.region.loc).clamp(
            -4 * self.region.sd, 4 * self.region.sd
        )
        targets = (self._observed_target if is_observed else self._targets(data)) + offsets @ self._moving
        (means, variances), of_noise = self.process(theta), (offsets @ self._widening).exp()
        return means, variances, of_noise, (targets - means) / (variances + of_noise)

    def _log_density(self, data: Tensor, theta: Tensor) -> Tensor:
        means, variances, of_noise, slopes = self._integrand(data, theta)
        height = self._noise.log_prob(
            data, self._outputs(means + variances * slopes), theta[:, self.region.dim :]
        )
        return height - (variances * slopes.square() + (variances / of_noise).log1p()).sum(1) / 2

    def _slopes(self, theta: Tensor) -> Tensor:
        return self._integrand(self.observed[None], theta)[3]


def _components(runs: Runs, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The `[m, r]` map from outputs to the components in which they vary, and the `[r, m]` map back.

    The noise has unit variance in each component, as judged from its drawn `scores`.
    """
    weights = scores.square().mean(0).sqrt()
    weights = weights.clamp_min(1e-6 * weights.max() + 1e-100)
    weighted = runs.values * weights
    sizes = weighted.norm(dim=1, keepdim=True)
    usual = sizes[-len(runs.errors) :].median()
    _, lengths, axes = torch.linalg.svd(weighted * (usual / sizes).clamp_max(1).nan_to_num(), False)
    axes = axes[: max(1, int((lengths > _SMALLEST_COMPONENT * len(runs.errors) ** 0.5).sum()))]
    information, rotation = principal_axes(held_out_covariance(scores / weights @ axes.T), 1e-8)
    axes, roots = rotation.T @ axes, information.sqrt()[:, None]
    return (axes * roots * weights).T, axes / roots / weights
