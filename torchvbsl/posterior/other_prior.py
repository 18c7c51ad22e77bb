"""A posterior under another prior, by importance sampling of the new prior times the kept likelihood."""

import math
from typing import Any

import torch
from torch import Tensor

from torchvbsl.particles.importance import adapted, weighed
from torchvbsl.particles.mixtures import fit_mixture, single
from torchvbsl.posterior.from_particles import density_through, misfit_of
from torchvbsl.posterior.kept_likelihood import KeptLikelihood, Observed
from torchvbsl.posterior.predictive import Inputs
from torchvbsl.priors.prior import Prior
from torchvbsl.run.grades import for_parameters, grade_of, promise_sentence

_PRIOR_DRAWS = 1000
_WIDENING = 1.3
"""The likelihood is used over the simulations' region times this, to detect a posterior that leaves it."""
_COVERED_SHARE, _SHARE_BEYOND, _NEW_SHARE = 0.97, 0.02, 0.05
_FIT_AGAIN = "Fit again with this prior. If the first fit had a store, pass it as simulations=."
_NO_ROWS = f"The new prior leads where the fit made few simulations. {promise_sentence('none')} {_FIT_AGAIN}"
_UNGRADED = {"grade": "none", "mc_error": None, "mc_error_sd": None}


@torch.no_grad()
def under_prior(kept: KeptLikelihood, prior: Prior, error: Tensor, ceiling: str) -> dict[str, Any]:
    """The `Posterior` fields that change under `prior`. `error` and `ceiling` (a grade) are the old fit's."""
    observed, old, covered = (
        Observed(kept.module, kept.data, kept.map),
        kept.map,
        kept.rows.widened(_WIDENING),
    )

    def in_old_coordinates(unconstrained: Tensor) -> tuple[Tensor, Tensor]:
        theta = prior.map.to_parameters(unconstrained)
        return old.to_unconstrained(theta).nan_to_num(0.0, 0.0, 0.0), old.contains(theta)

    def log_density(unconstrained: Tensor) -> Tensor:
        points, inside = in_old_coordinates(unconstrained)
        heights = prior.log_prob(unconstrained) + observed.log_likelihood(points)
        return heights.where(inside & covered.covers(points), -math.inf)

    from_prior, generator = prior.sample(_PRIOR_DRAWS, 0), torch.Generator().manual_seed(0)
    q, theta = single(0 * prior.map.loc, prior.scale_tril), old.to_parameters(kept.rows.fixed_draws(512))
    if (inside := prior.map.contains(theta)).sum() > 4 * prior.dim + 8:
        near = fit_mixture(prior.map.to_unconstrained(theta[inside]), len(kept.rows.locs), 0.1, lambda: None)
        q = near.beside(near.beside(q))
    points = q.sample(observed.points, generator)
    found = adapted(log_density, weighed(log_density, points, q.log_prob(points)), observed.points, generator)
    fields: dict[str, Any] = {
        "prior_draws": prior.map.to_user(from_prior),
        "angles": prior.angles,
        "notices": [],
    }
    if found.size < 4 * prior.dim + 8:
        return (
            fields | {"approximation": density_through(from_prior, prior), "warnings": [_NO_ROWS]} | _UNGRADED
        )

    draws = found.resampled()
    density, points = density_through(draws, prior), in_old_coordinates(draws)[0]
    fields["approximation"] = density
    if kept.rows.covers(points).double().mean() < _COVERED_SHARE or _is_cut_off(draws, prior, kept):
        return fields | {"warnings": [_NO_ROWS]} | _UNGRADED
    if (share := 1 - float(in_old_coordinates(from_prior)[1].double().mean())) > _NEW_SHARE:
        fields["notices"] = [
            f"The first prior ruled out {share:.0%} of this one, and a mode there would not be seen."
        ]
    count = len(old.names)
    own = for_parameters(observed.own_error(points).hypot(kept.misfit), count).maximum(error)
    error = (own.square() + misfit_of(density, draws, prior.map).square() + found.variance / 2).sqrt()
    grade = grade_of(error, ceiling)
    shortfall = [f"{promise_sentence(grade)} {_FIT_AGAIN}"] * (grade != ceiling)
    return fields | {
        "grade": grade,
        "mc_error": error[:count],
        "mc_error_sd": error[count:],
        "warnings": shortfall,
    }


def _is_cut_off(draws: Tensor, prior: Prior, kept: KeptLikelihood) -> bool:
    """Whether the posterior leans on a bound of the first prior that the new one lacks."""
    theta = prior.map.to_parameters(draws)
    sd, mean = torch.std_mean(theta, 0)
    low, high = theta.quantile(theta.new_tensor([0.16, 0.84]), dim=0)
    sd, mean = sd.minimum((high - low) / 2), mean.clamp(low, high)
    lower, upper = kept.map.lower, kept.map.upper
    below = torch.special.ndtr((lower - mean) / sd) * (prior.map.lower < lower)
    above = torch.special.ndtr((mean - upper) / sd) * (prior.map.upper > upper)
    return bool((below + above > _SHARE_BEYOND).any())


def refuse_other_model(prior: Prior, names: list[str], inputs: Inputs) -> None:
    """Refuses a prior with other names or fixed values than the fit's, or with a discrete parameter."""
    if prior.map.names != names:
        raise ValueError(
            f"The posterior is over {names}, but the new prior is over {prior.map.names}. "
            "Give it the same names, in the same order."
        )
    if prior.layout.whole:
        raise ValueError(f"{prior.layout.whole[0]!r} is discrete, and with_prior takes no such parameter.")
    for layout in (inputs.layout, inputs.noise and inputs.noise.layout):
        for name, value in (layout.fixed if layout else {}).items():
            other = prior.layout.fixed.get(name, value)
            if not (
                torch.equal(value, torch.as_tensor(other)) if isinstance(value, Tensor) else value == other
            ):
                raise ValueError(
                    f"The new prior fixes {name!r} at another value, which makes another simulator."
                )
