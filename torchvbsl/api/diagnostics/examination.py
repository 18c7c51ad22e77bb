"""The checks of one problem, and the simulations that they share."""

import dataclasses
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchvbsl.api.diagnostics import importance
from torchvbsl.api.diagnostics.noise import POOL_RATIO, Noise, judge_noise, measure_noise
from torchvbsl.api.diagnostics.normality import judge_normality
from torchvbsl.api.diagnostics.predictive import (
    Predictive,
    judge_posterior_predictive,
    judge_prior_predictive,
    measure_predictive,
)
from torchvbsl.api.diagnostics.results import Check
from torchvbsl.likelihoods import LIKELIHOODS, LikelihoodSettings, Unbiased
from torchvbsl.likelihoods.ghurye_olkin import GhuryeOlkin
from torchvbsl.likelihoods.robust import RobustSettings
from torchvbsl.likelihoods.semiparametric import Semiparametric
from torchvbsl.likelihoods.synthetic import GaussianSettings
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws
from torchvbsl.problem.experiment import Experiment

SYNTHETIC = (GaussianSettings, GhuryeOlkin)
_PREDICTIVE_ROWS = 2000
_POOL_ROWS = 4000
_MOST_NUMBERS = 4_000_000


def likelihood_of(posterior: Posterior | None) -> LikelihoodSettings | None:
    """The synthetic likelihood that a fit estimated directly, rebuilt from its details."""
    details = {} if posterior is None else posterior.details
    kind = LIKELIHOODS.get(details.get("likelihood", ""))
    if kind is None or not issubclass(kind, SYNTHETIC):
        return None
    return kind(
        **{field.name: details[field.name] for field in dataclasses.fields(kind) if field.name in details}
    )


def is_beyond_gaussian(posterior: Posterior) -> bool:
    """Whether the fit's emulator assumed no Gaussian summaries, so a Gaussian likelihood cannot judge it."""
    details = posterior.details
    return details.get("emulator", "polynomial") != "polynomial" or details.get("learned_summaries", False)


def is_emulated(posterior: Posterior | None) -> bool:
    """Whether the fit used an emulator, and either converged or assumed no Gaussian summaries."""
    if posterior is None or "emulator" not in posterior.details:
        return False
    return posterior.converged or is_beyond_gaussian(posterior)


class Examination:
    """The checks that run new simulations, one method for each.

    Each takes its usual number of simulations, or its `share` of `allowance` if that is less. The predictive
    checks add the fit's `kept` rows to their own. `size` is the number of simulations a draw.
    """

    def __init__(
        self,
        experiment: Experiment,
        posterior: Posterior | None,
        likelihood: LikelihoodSettings,
        size: int,
        allowance: int,
        share: int,
        kept: dict[str, Any] | None,
    ) -> None:
        self.source, self.prior, self.run = experiment, experiment.prior, experiment.run
        self.posterior, self.likelihood, self.size = posterior, likelihood, size
        self.allowance, self._end = allowance, self.run.budget.spent + allowance
        self._share, self._kept = share, kept

    def prior_predictive(self) -> Check:
        return judge_prior_predictive(self._with_kept(self._from_prior, "prior_predictive"))

    def normality(self) -> Check:
        # Before a fit the centre is rough, so where the observation falls there means little.
        observed = None if self.posterior is None else self.source.observed
        assumed = not (isinstance(self.likelihood, Semiparametric) or self._emulated)
        return judge_normality(self._pool, observed, self.source.labels, assumed)

    def noise(self) -> Check:
        return judge_noise(self._noise(self.likelihood, self.size), self.size)

    def posterior_predictive(self) -> Check:
        unconstrained, _ = self._draws(min(_PREDICTIVE_ROWS, self._share))
        return judge_posterior_predictive(
            self._with_kept(measure_predictive(self.source, unconstrained), "posterior_predictive")
        )

    def importance(self) -> Check:
        assert self.posterior is not None
        if isinstance(self.posterior.approximation, Draws):
            return Check(
                None, "This posterior is a set of draws, with no density to reweight: use calibration."
            )
        if self._emulated and not self._gaussian:
            return Check(
                None, "No synthetic likelihood suits these summaries to reweight by: use calibration."
            )
        # The Gaussian likelihoods all estimate the same exact one, so `Unbiased` tests their shortcuts too.
        own = isinstance(self.likelihood, Semiparametric | RobustSettings)
        settings = self.likelihood if own else Unbiased()
        dim = len(self.source.observed)
        size = settings.default_simulations(dim)
        if (found := self._noise(settings, size)).sizes:
            size = max(size, found.size_for(importance.WANTED_NOISE))
        left, fewest = self._end - self.run.budget.spent, importance.FEWEST_DRAWS + importance.REPEATS
        smallest = min(size, 2 * settings.fewest_simulations(dim) + 4)
        if left < fewest * smallest:
            return Check(
                None, f"Reweighting needs about {fewest * size:,} simulations: raise max_simulations."
            )
        size = min(size, left // fewest)
        unconstrained, theta = self._draws(min(importance.MOST_DRAWS, left // size - importance.REPEATS))
        log_q = self.posterior.approximation.log_prob(theta).to(unconstrained) + self.prior.map.log_abs_det(
            unconstrained
        )
        log_ratio = (self.prior.log_prob(unconstrained) - log_q).where(log_q.isfinite(), -torch.inf)
        measured = importance.measure_importance(
            settings.build(self.source, size), unconstrained, theta, log_ratio
        )
        return importance.judge_importance(measured, self.posterior.names)

    def _with_kept(self, found: Predictive, name: str) -> Predictive:
        if self._kept is None or self._kept["labels"] != found.labels:
            return found
        rows = self._kept[name].to(found.summaries)
        return found._replace(summaries=torch.cat([found.summaries, rows[rows.isfinite().all(1)]]))

    @property
    def _emulated(self) -> bool:
        return type(self.likelihood) is Unbiased and is_emulated(self.posterior)

    @property
    def _gaussian(self) -> bool:
        return judge_normality(self._pool, self.source.observed, self.source.labels, True).passed is not False

    def _draws(self, count: int) -> tuple[Tensor, Tensor]:
        """`count` posterior draws, in unconstrained coordinates and in the user's units."""
        assert self.posterior is not None
        theta = self.posterior.reference_draws
        unconstrained = self.prior.map.to_unconstrained(theta.to(self.prior.device))
        usable = unconstrained.isfinite().all(1).cpu().nonzero().flatten()  # A draw can round onto a bound.
        chosen = usable[torch.randperm(max(count, len(usable)), generator=self.run.generator()) % len(usable)]
        return unconstrained[chosen[:count]], theta[chosen[:count]]

    @cached_property
    def _from_prior(self) -> Predictive:
        count = min(_PREDICTIVE_ROWS, self._share)
        return measure_predictive(self.source, self.prior.sample(count, self.run.next_seed()))

    @cached_property
    def _centre(self) -> Tensor:
        """A central θ. It is an actual draw, since the mean of several modes may lie between them."""
        if self.posterior is None:
            found = self._from_prior
            return (
                found.closest() if len(found.unconstrained) else found.unconstrained.new_zeros(self.prior.dim)
            )
        unconstrained, _ = self._draws(500)
        standardised = unconstrained / unconstrained.std(0).clamp_min(1e-300)
        return unconstrained[torch.cdist(standardised, standardised).sum(1).argmin()]

    @cached_property
    def _pool(self) -> Tensor:
        """Summaries simulated at `_centre`, which the normality, noise and importance checks share."""
        share = self.allowance * 4 // 5 if self.posterior is None else self._share
        count = min(share, max(_POOL_ROWS, 2 * POOL_RATIO * self.size))
        if self.posterior is not None and is_beyond_gaussian(self.posterior):
            # Only normality is judged on this pool, and that takes fewer rows.
            count = min(count, _POOL_ROWS, max(_POOL_ROWS // 8, _MOST_NUMBERS // len(self.source.observed)))
        return self.source.simulate(self._centre.expand(count, -1))

    def _noise(self, settings: LikelihoodSettings, size: int) -> Noise:
        valid = self._pool[self._pool.isfinite().all(1)]
        observed = self.source.observed
        if self.posterior is None and len(valid) > 1:
            # At a rough centre the observation is far out, which adds noise. A typical row stands in.
            distances = ((valid - valid.mean(0)) / valid.std(0).clamp_min(1e-300)).norm(dim=1)
            observed = valid[distances.median(0).indices]
        return measure_noise(self.source, settings, self._centre, self._pool, observed, size)
