"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

Over data sets simulated from the prior, the true theta has a uniform rank in each posterior.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.api.diagnostics import plots
from torchvbsl.api.diagnostics.results import Check, by_label
from torchvbsl.api.many import fit_many
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.noise import Noise
from torchvbsl.problem.observation import UndefinedObservation, has_own_gaps
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import InferenceWarning, Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import Workers

FEWEST_FITS = 20
FEWEST_SIMULATIONS_A_FIT = 100
_FALSE_ALARMS = 0.01


class Calibration(NamedTuple):
    """The ranks of the true values in the calibration fits, and how many fits did not converge."""

    ranks: Tensor
    """`[fits, p]`: the share of each posterior that lies below the true value."""
    names: list[str]
    unconverged: int = 0


def measure_calibration(
    job: Job,
    prior: Any,
    fits: int,
    run: Run,
    settings: Mapping[str, Any],
    gaps: Tensor | None = None,
    noise: Noise | None = None,
) -> Calibration:
    """Simulates `fits` data sets from the prior, fits each with `settings`, and ranks the true values.

    The fits share their simulations, and what is left of the run's budget. Each data set is made by the job's
    simulator, and gets any `noise` and the observation's `gaps`.
    """
    known_prior = Prior(prior, settings.get("device"))
    truths = known_prior.map.to_user(known_prior.sample(fits, run.next_seed()))
    calls = Calls(Job(job.simulator, columns=job.columns), run, Workers(), 1)
    made = [(truth, o.values) for truth, o in zip(truths, calls.run(calls.cut(truths)), strict=True)]
    # Each posterior is conditional on a valid data set, so leaving the others out biases no rank.
    valid = [(truth, data) for truth, data in made if data is not None and not data.isnan().all()]
    if noise is not None:
        valid = [
            (truth, noise.sample(data.double(), truth[None].double(), run.next_seed()))
            for truth, data in valid
        ]
    if gaps is not None and gaps.any() and valid and not has_own_gaps(torch.cat([data for _, data in valid])):
        valid = [(truth, data.where(~gaps.view(data.shape), math.nan)) for truth, data in valid]
    data_sets = [
        data if noise is None else noise.form.data_set(data.view(noise.form.shape)) for _, data in valid
    ]
    return ranks_in_fits(
        [truth for truth, _ in valid], data_sets, known_prior.map.names, run, {**settings, "prior": prior}
    )


def ranks_in_fits(
    truths: Sequence[Tensor], data_sets: list[Any], names: list[str], run: Run, settings: Mapping[str, Any]
) -> Calibration:
    """The ranks of the true values of these `names`, in a fit of each data set with `settings`."""
    share = min(run.budget.remaining / max(len(truths), 1), settings.get("max_simulations") or math.inf)
    own = {
        "seed": run.next_seed(),
        "max_simulations": None if math.isinf(share) else int(share),
        "progress": False,
    }
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        posteriors = fit_many(data_sets=data_sets, **{**settings, **own})
    ranks, unconverged = [], 0
    for truth, posterior in zip(truths, posteriors, strict=True):
        if posterior.details.get("interrupted"):
            raise KeyboardInterrupt
        error = posterior.details.get("error")
        if error == UndefinedObservation.__name__:
            continue
        if error is not None:
            raise ValueError(
                f"A calibration fit raised, on data simulated at {truth.tolist()}. {posterior.warnings[0]}"
            )
        run.spend(posterior.num_simulations)
        draws = posterior.reference_draws[:, [posterior.names.index(name) for name in names]]
        ties = torch.rand(draws.shape[1], generator=run.generator(), device="cpu") * (
            draws == truth.cpu()
        ).sum(0)
        ranks.append(((draws < truth.cpu()).sum(0) + ties.double() + 0.5) / (len(draws) + 1))
        unconverged += not posterior.converged
    return Calibration(torch.stack(ranks) if ranks else torch.zeros(0, len(names)), names, unconverged)


def judge_calibration(found: Calibration) -> Check:
    """Tests the ranks for bias, for too wide or narrow a posterior, and for any other non-uniformity."""
    from scipy import stats

    fits, names = len(found.ranks), found.names
    if fits < FEWEST_FITS // 2:
        return Check(None, f"Only {fits} simulated data sets were valid: raise calibration.")
    scores = torch.special.ndtri(found.ranks)
    spread, bias = torch.std_mean(scores, 0)
    squares = (fits - 1) * spread.square().numpy()
    chances = torch.stack(
        [
            torch.as_tensor(values)
            for values in (
                2 * stats.t.sf((math.sqrt(fits) * bias / spread).abs().numpy(), fits - 1),
                2 * stats.chi2.sf(squares, fits - 1),
                2 * stats.chi2.cdf(squares, fits - 1),
                stats.kstest(found.ranks.numpy(), "uniform").pvalue,
            )
        ]
    )
    p_values = (3 * chances.amin(0)).clamp_max(1.0)
    figures: dict[str, Any] = {
        "fits": fits,
        "unconverged": found.unconverged,
        "coverage_90": by_label(names, ((found.ranks - 0.5).abs() < 0.45).double().mean(0)),
        "bias_in_sds": by_label(names, -bias),
        "error_over_sd": by_label(names, spread),
        "p_value": by_label(names, p_values),
    }
    shown = plots.worst(-p_values)
    draw = partial(plots.rank_curves, found.ranks[:, shown], [names[index] for index in shown])
    worst = int(p_values.argmin())
    if p_values[worst] > _FALSE_ALARMS / len(names):
        sentence = f"Over {fits} fits the true values rank evenly, so the intervals can be taken as they are."
        return Check(True, sentence, figures, draw)
    faults = ("too high" if bias[worst] < 0 else "too low", "too narrow", "too wide", "of the wrong shape")
    advice = "see to the other checks first, then try another likelihood or family"
    if found.unconverged > fits / 10:
        advice = f"raise max_simulations, since {found.unconverged} fits did not converge"
    sentence = (
        f"Over {fits} fits the posterior of {names[worst]} is {faults[int(chances[:, worst].argmin())]}, "
        f"and its 90% intervals hold {figures['coverage_90'][names[worst]]:.0%} of the truths: {advice}."
    )
    return Check(False, sentence, figures, draw)
