"""Whether the prior, and then the posterior, can produce the observed summaries."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.api.diagnostics import plots
from torchvbsl.api.diagnostics.results import Check, by_label, too_few
from torchvbsl.likelihoods.base import Source
from torchvbsl.likelihoods.ranks import normal_scores, order
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.observation import listing

FEWEST_ROWS = 100
_FALSE_ALARMS = 0.002


class Predictive(NamedTuple):
    """The valid simulations, one at each draw from the prior or the posterior, and the observed summaries."""

    unconstrained: Tensor
    summaries: Tensor
    observed: Tensor
    resolution: Tensor
    labels: list[str]

    def levels(self) -> Tensor:
        """`[d]`: the share of simulations below the observed value, with ties counting half."""
        return ((self.summaries < self.observed).double() + (self.summaries <= self.observed)).mean(0) / 2

    def scores(self) -> Tensor:
        """`[n + 1, d]` normal scores, with the observation's last. Units and tails do not affect them."""
        return normal_scores(order(torch.cat([self.summaries, self.observed[None]])))

    def closest(self) -> Tensor:
        """The draw whose simulation came nearest to the observation."""
        scores = self.scores()
        return self.unconstrained[(scores[:-1] - scores[-1]).norm(dim=1).argmin()]


def measure_predictive(source: Source, unconstrained: Tensor) -> Predictive:
    summaries = source.simulate(unconstrained)
    valid = summaries.isfinite().all(1)
    return Predictive(
        unconstrained[valid], summaries[valid], source.observed, source.resolution, source.labels
    )


def judge_prior_predictive(found: Predictive) -> Check:
    count = len(found.summaries)
    if count < FEWEST_ROWS:
        return too_few(count, FEWEST_ROWS)
    least, low, high, most = found.summaries.quantile(found.observed.new_tensor([0, 0.05, 0.95, 1]), dim=0)
    # One of many summaries often passes the extreme by chance, so it must pass it by the tail's whole length.
    outside = found.observed > most + (most - high) + found.resolution
    outside |= found.observed < least - (low - least) - found.resolution
    chance, gaps = _isolation(found.scores())
    figures = {"simulations": count, "level": by_label(found.labels, found.levels()), "joint_p_value": chance}
    draw = partial(_figure, found, outside.double(), "Simulated under the prior")
    advice = "widen the prior, or revise the model or the summaries."
    if outside.any():
        named = listing(found.labels, outside.nonzero().flatten().tolist())
        return Check(
            False, f"No draw from the prior comes near the observed {named}: {advice}", figures, draw
        )
    if chance <= max(_FALSE_ALARMS, 1 / (count + 1)):
        named = listing(found.labels, [i for i in gaps.argsort(descending=True).tolist() if gaps[i] >= 0.5])
        sentence = (
            f"The prior produces each observed summary, but not all at once, above all {named}: {advice}"
        )
        return Check(False, sentence, figures, partial(_figure, found, gaps, "Simulated under the prior"))
    return Check(
        True, "The prior can produce the observed summaries, so it needs no widening.", figures, draw
    )


def judge_posterior_predictive(found: Predictive) -> Check:
    count = len(found.summaries)
    if count < FEWEST_ROWS:
        return too_few(count, FEWEST_ROWS)
    sd, mean = torch.std_mean(found.summaries, 0)
    distance = ((found.observed - mean) / sd).where(found.observed != mean, 0.0)
    figures = {
        "simulations": count,
        "level": by_label(found.labels, found.levels()),
        "distance_in_sds": by_label(found.labels, distance),
    }
    warning = mismatch_warning(found.summaries, found.observed, found.resolution, found.labels)
    sentence = warning or "The fitted model reproduces every observed summary, so none calls for a revision."
    draw = partial(_figure, found, distance.abs(), "Simulated under the posterior")
    return Check(warning is None, sentence, figures, draw)


def _isolation(scores: Tensor) -> tuple[float, Tensor]:
    """A p-value for how isolated the last row is, and each summary's part in its gap, scaled to at most 1.

    The p-value is the share of rows at least as far from their nearest neighbour as the last row is. All rows
    are treated alike, so it is exact.
    """
    correlation = scores.T @ scores / len(scores) + 0.01 * torch.eye(scores.shape[1]).to(scores)
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), scores.T, upper=False).T
    distances, nearest = torch.cdist(whitened, whitened).fill_diagonal_(torch.inf).min(1)
    gaps = torch.linalg.solve(correlation, scores[-1] - scores[nearest[-1]]).abs()
    return float((distances >= distances[-1] - 1e-6).double().mean()), gaps / gaps.max().clamp_min(1e-300)


def _figure(found: Predictive, severity: Tensor, title: str) -> "plots.Figure":
    shown = plots.worst(severity + (found.levels() - 0.5).abs() / 100)
    labels = [found.labels[index] for index in shown]
    return plots.histograms(found.summaries[:, shown], found.observed[shown], labels, title)
