"""Fitting the variational family `q` to the emulated posterior `π`, starting from the SMC particles.

By default `q` is a Gaussian mixture in warped coordinates. EM fits it to the particles, and 4 to 12
natural-gradient steps then lower `KL(π || q)`, whose gradient comes from importance sampling. Any other
family starts from the particles' mean and covariance, and by default climbs the lower bound until its steps
settle. The steps run under Lightning, and call the emulator and never the simulator.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchvbsl.auto.sampling import Sampled, log_likelihood
from torchvbsl.emulators import Emulator
from torchvbsl.families import Family, GaussianMixture
from torchvbsl.gradients import Stratified
from torchvbsl.likelihoods import Likelihood
from torchvbsl.method import Estimate
from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.particles.warping import WORTHWHILE, bent_mixture
from torchvbsl.priors.start import Start
from torchvbsl.priors.warp import Warp
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.optimization import Optimization
from torchvbsl.variational.stopping import AveragedSteps, FixedSteps, StoppingRule

DRAWS_A_PARTICLE = 6
_WRONG_SHIFT, _WRONG_SPREAD = 0.2, 0.12
"""The family misfits if it misses a mean by this many sds, or a log sd by this much, beyond chance."""


class Emulated(Likelihood):
    """A fitted emulator as a likelihood, in coordinates that `warp` may bend. It never simulates."""

    def __init__(self, emulator: Emulator, warp: Warp | None, figures: dict[str, float], run: Run) -> None:
        self._emulator, self._warp, self._figures, self._run = emulator, warp, figures, run

    @torch.no_grad()
    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        free = free if self._warp is None else self._warp.forward(free)
        return log_likelihood(self._emulator, free, self._run.budget.require)

    def figures(self) -> dict[str, float]:
        return {tag: value for tag, value in self._figures.items() if tag.startswith(("pool/", "verdict/"))}


def fit_family(
    sampled: Sampled,
    figures: dict[str, float],
    problem: Problem,
    parts: Parts,
    run: Run,
    tolerance: float,
    iterations: int | None,
) -> Estimate:
    """The fitted family, with the error by which it misses the particles. `figures` are the last round's."""
    run.enter("fitting the family")
    prior, draws, warp, gradient = problem.prior, sampled.draws, None, parts.build_gradient()
    count = gradient.default_draws(problem.prior.dim)
    stopping: StoppingRule
    most = parts.most_components
    if most is None:
        region = sampled.posterior.region()
        q, stopping = parts.build_family(Start(region.loc, region.scale)), AveragedSteps(tolerance / 2)
    else:
        plain = len(sampled.posterior.locs) == 1 and sampled.emulator.local
        draws = sampled.more_draws(sampled.emulator.particles * (2 if plain else DRAWS_A_PARTICLE))
        prior, draws, cells = prior.sharpened(draws, torch.Generator().manual_seed(0))
        if cells is not None and cells.any():
            mixture = fit_mixture(draws, most, WORTHWHILE, run.budget.require, cells)
        else:
            mixture, warp = bent_mixture(draws, prior.map, most, run.budget.require)
        q, stopping = _as_family(mixture, parts), FixedSteps(2 + min(2 * len(mixture.locs), 10))
        if gradient.guides_mixtures:
            count = count if len(mixture.locs) == 1 else max(count, len(draws))
        else:
            gradient = Stratified(gradient, len(q.gaussians))
    optimization = Optimization(
        None,
        dataclasses.replace(problem, prior=prior.warped(warp)),
        parts,
        run,
        q=q,
        likelihood=Emulated(sampled.emulator, warp, figures, run),
        gradient=gradient,
        stopping=stopping,
        draws=count,
        iterations=iterations,
    )
    estimate = optimization.fit()
    if (fitted := q.as_mixture()) is not None:
        estimate = dataclasses.replace(
            estimate, details=estimate.details | {"components": len(fitted.active)}
        )
    fitted_draws = estimate.approximation.reference_draws()
    misfit, sentence = _misfit(fitted_draws, draws, len(sampled.draws), problem, parts)
    return estimate.with_error(misfit).doubted(sentence, "good")


def _as_family(mixture: Mixture, parts: Parts) -> GaussianMixture:
    q = parts.own_mixture or GaussianMixture(mixture.locs.shape[1], components=len(mixture.locs))
    q.to(mixture.locs.device, torch.float64)
    for slot, (loc, scale_tril) in enumerate(zip(mixture.locs, mixture.scale_trils, strict=True)):
        q.component(slot).reset(loc, scale_tril)
    q.weights.assign(dict(enumerate(mixture.log_weights.tolist())))
    return q


def _misfit(
    fitted: Tensor, draws: Tensor, ancestors: int, problem: Problem, parts: Parts
) -> tuple[Tensor, str | None]:
    """The `[2p]` errors by which the `fitted` draws miss the particles' means and sds, and a warning.

    They are zero and None unless the misfit matters. The particles' `draws` descend from `ancestors`
    particles, which limits the precision of an sd, since in a heavy tail they hardly move.
    """
    mapping = problem.prior.map
    theta = mapping.to_parameters(draws).cpu()
    # The draws are clipped, since a heavy tail makes a sample's sd too noisy to compare.
    low, high = theta.quantile(theta.new_tensor([0.002, 0.998]), dim=0)
    (sd, mean), (own_sd, own_mean) = (torch.std_mean(x.clamp(low, high), 0) for x in (theta, fitted))
    if mapping.whole is not None:  # A whole number that is known exactly has no sd.
        sd, own_sd = (values.hypot(0.2 * mapping.whole.cpu().double()) for values in (sd, own_sd))
    shift, ratio = (own_mean - mean) / sd, own_sd / sd
    noise = 2 / math.sqrt(len(draws))
    kurtosis = ((theta.clamp(low, high) - mean) / sd).pow(4).mean(0)
    of_sd = (noise**2 + (kurtosis - 3).clamp_min(0) / ancestors).sqrt()
    misfit = torch.stack([shift.abs() - noise, ratio.log().abs() - of_sd]).nan_to_num().clamp_min(0)
    excess = torch.maximum(misfit[0] / _WRONG_SHIFT, misfit[1] / _WRONG_SPREAD)
    if not excess.max() > 1:
        return torch.zeros_like(misfit.flatten()), None
    worst, is_default = int(excess.argmax()), {"family", "gradient", "optimizer"} <= parts.defaulted
    advice = (
        "Its tail may be too heavy for an sd: trust the quantiles, or fit again with another seed."
        if is_default
        else "Leave the family, gradient and optimizer to the default method."
    )
    return misfit.flatten(), (
        f"The fitted distribution is off in {mapping.names[worst]}: its mean by {float(shift[worst]):+.2f} "
        f"sd and its sd by {float(ratio[worst]) - 1:+.0%}. {advice}"
    )
