"""Likelihoods that tolerate and name summaries which the model cannot match (Frazier and Drovandi, 2021)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_positive
from torchvbsl.families import Family
from torchvbsl.likelihoods import gaussian
from torchvbsl.likelihoods.adjustments import Blur, adjusted_log_density, inflated_variance, shifted_mean
from torchvbsl.likelihoods.base import Likelihood, Source
from torchvbsl.likelihoods.moments import Moments
from torchvbsl.likelihoods.synthetic import PlugIn, SyntheticLikelihood

_FALSE_ALARMS = 1e-3
_REMEMBERED_DRAWS = 100


def robust_mean_log_likelihood(summaries: Tensor, observed: Tensor, scale: float = 0.5) -> Tensor:
    """The log-likelihood when each mean moves by `Γ` sds: `[..., N, d]` and `[d]` to `[...]`.

    Each `Γ` is Laplace with this scale, and is integrated out.
    """
    return _log_likelihood(summaries, observed, shifted_mean, scale)


def robust_variance_log_likelihood(summaries: Tensor, observed: Tensor, scale: float = 0.5) -> Tensor:
    """The log-likelihood when each variance is multiplied by `1 + Γ²`: `[..., N, d]` and `[d]` to `[...]`.

    Each `Γ` is exponential with mean `scale`, and is integrated out.
    """
    return _log_likelihood(summaries, observed, inflated_variance, scale)


def _log_likelihood(summaries: Tensor, observed: Tensor, blur: Blur, scale: float) -> Tensor:
    gaussian.check_sample(summaries, observed, spare=1)
    _check_scale(scale)
    mean, covariance = gaussian.sample_moments(summaries.double())
    return adjusted_log_density(observed.double() - mean, covariance, blur, scale).log_likelihood


def _check_scale(scale: float) -> None:
    check_positive("scale", scale)
    if scale is None or not 0.01 <= scale <= 100:
        raise ValueError(f"scale is in sds of a summary, and must be from 0.01 to 100, not {scale}.")


@dataclass
class RobustSettings(PlugIn):
    """The settings that both robust likelihoods share."""

    scale: float = 0.5
    """The prior mean of the size of each adjustment `Γ`, in sds of its summary."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_scale(self.scale)

    @abstractmethod
    def blur(self) -> Blur: ...

    def build(self, source: Source, simulations_per_draw: int) -> Likelihood:
        return RobustLikelihood(source, simulations_per_draw, self)


@dataclass
class RobustMean(RobustSettings):
    """Lets each summary's mean move. A summary that is far off still pulls, but with a bounded force."""

    def blur(self) -> Blur:
        return shifted_mean


@dataclass
class RobustVariance(RobustSettings):
    """Lets each summary's variance grow. The further off a summary is, the less it pulls."""

    def blur(self) -> Blur:
        return inflated_variance


class RobustLikelihood(SyntheticLikelihood):
    """A synthetic likelihood with an adjustment to each summary, which it records to report misfit."""

    saved = (*SyntheticLikelihood.saved, "findings")
    settings: RobustSettings

    def __init__(self, source: Source, simulations_per_draw: int, settings: RobustSettings) -> None:
        super().__init__(source, simulations_per_draw, settings)
        self.findings = self.observed.new_zeros(0, 2, len(self.observed))
        """Each summary's adjustment and surprise, at each of the latest draws."""

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        values = super().__call__(free, q)
        if self.unmatched():
            self.predictive = None  # The general misfit warning would repeat ours, with the wrong advice.
        return values

    def log_density(self, summaries: Tensor, moments: Moments, too_few: Tensor) -> tuple[Tensor, Tensor]:
        self.keep_residuals(summaries, moments)
        scale_tril, singular = self.factorized_covariance(summaries, moments, too_few)
        covariance, settings = scale_tril @ scale_tril.mT, self.settings
        found = adjusted_log_density(
            self.observed - moments.mean, covariance, settings.blur(), settings.scale
        )
        latest = torch.stack([found.adjustment, found.surprise], 1)[
            found.log_likelihood.isfinite() & ~too_few
        ]
        self.findings = torch.cat([self.findings, latest])[-_REMEMBERED_DRAWS:].clone()
        return found.log_likelihood, singular

    def unmatched(self) -> list[int]:
        """The summaries that the model cannot match, worst first."""
        if not len(self.findings):
            return []
        surprise = self.findings[:, 1].median(0).values.abs()
        limit = -float(torch.special.ndtri(torch.tensor(_FALSE_ALARMS / (2 * len(surprise)))))
        limit *= math.sqrt(1 + 8 / self.simulations_per_draw)
        return [index for index in surprise.argsort(descending=True).tolist() if surprise[index] > limit]

    def details(self) -> dict[str, Any]:
        labels = self.source.labels
        return super().details() | {
            "scale": self.settings.scale,
            "adjustments": dict(zip(labels, self._adjustments(), strict=False)),
            "unmatched": [labels[index] for index in self.unmatched()],
        }

    def concerns(self) -> list[str]:
        unmatched, adjustments = self.unmatched(), self._adjustments()
        if not unmatched:
            return super().concerns()
        named = ", ".join(f"{self.source.labels[i]} (Γ = {adjustments[i]:.1f})" for i in unmatched[:10])
        more = f" and {len(unmatched) - 10} more" if len(unmatched) > 10 else ""
        return [
            f"The model cannot match the observed {named}{more}, where Γ is usually about "
            f"{self.settings.scale:g}. The robust likelihood limits the harm; revise the model to remove it.",
            *super().concerns(),
        ]

    def _adjustments(self) -> list[float]:
        return self.findings[:, 0].mean(0).tolist() if len(self.findings) else []
