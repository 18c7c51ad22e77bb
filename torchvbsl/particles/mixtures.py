"""Fitting a Gaussian mixture to particles by EM, splitting components while a penalised likelihood gains."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchvbsl.emulators.region import Region
from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.gradients.base import fixed_normals, standard_normal
from torchvbsl.likelihoods.gaussian import LOG_2PI

_MOST_STEPS = 30


@dataclass(frozen=True)
class Mixture:
    """A Gaussian mixture: `[K]` log weights, `[K, p]` means and `[K, p, p]` Cholesky factors."""

    log_weights: Tensor
    locs: Tensor
    scale_trils: Tensor

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.log_weights, self.locs, self.scale_trils))

    @property
    def mean(self) -> Tensor:
        return self.log_weights.exp() @ self.locs

    def joint(self, unconstrained: Tensor) -> Tensor:
        """The joint log density of each component and each point: `[B, p]` to `[K, B]`."""
        whiteners, heights = self._constants
        z = whiteners.bmm(unconstrained.T.contiguous() - self.locs[..., None])
        return (z * z).sum(1).mul_(-0.5).add_(heights[:, None])

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor]:
        log_det = self.scale_trils.diagonal(dim1=1, dim2=2).log().sum(1) + self.locs.shape[1] * LOG_2PI / 2
        return torch.linalg.inv(self.scale_trils), self.log_weights - log_det

    def log_prob(self, unconstrained: Tensor) -> Tensor:
        return torch.cat([self.joint(part).logsumexp(0) for part in unconstrained.split(4096)])

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        z = standard_normal(count, 1 + self.locs.shape[1], True, generator)
        return MixtureNormal(*self).color(z.to(self.locs.device))

    def fixed_draws(self, count: int) -> Tensor:
        return MixtureNormal(*self).color(fixed_normals(count, 1 + self.locs.shape[1]).to(self.locs.device))

    def covers(self, unconstrained: Tensor) -> Tensor:
        """Whether each point lies in the region that holds about 99.9% of the mass: `[B, p]` to `[B]`."""
        return self.log_prob(unconstrained) >= self._edge

    @cached_property
    def _edge(self) -> Tensor:
        return self.log_prob(self.fixed_draws(1024)).min()

    def widened(self, factor: float, flattening: float = 1.0) -> "Mixture":
        """This mixture with its sds times `factor`, and its weights raised to the power `flattening`."""
        return Mixture((flattening * self.log_weights).log_softmax(0), self.locs, factor * self.scale_trils)

    def stretched(self, direction: Tensor) -> "Mixture":
        """This mixture with the outer product of a `[p]` direction added to each covariance."""
        roots = torch.cat([self.scale_trils.mT, direction.expand(len(self.locs), 1, -1)], 1)
        return Mixture(self.log_weights, self.locs, _factor_of(roots))

    def beside(self, other: "Mixture") -> "Mixture":
        """The mixture that gives half its weight to this one and half to `other`."""
        log_weights, locs, scale_trils = (torch.cat(pair) for pair in zip(self, other, strict=True))
        return Mixture(log_weights - math.log(2), locs, scale_trils)

    def region(self) -> Region:
        """The Gaussian region with this mixture's mean and covariance."""
        roots = torch.cat([self.scale_trils.mT, (self.locs - self.mean)[:, None]], 1)
        return Region(
            self.mean, _factor_of((roots * self.log_weights.exp().sqrt()[:, None, None]).flatten(0, 1))
        )


def _factor_of(roots: Tensor) -> Tensor:
    """The Cholesky factor of `rootsᵀ roots`, by QR, since that product squares the condition number."""
    upper = torch.linalg.qr(roots).R
    return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def single(loc: Tensor, scale_tril: Tensor) -> Mixture:
    return Mixture(loc.new_zeros(1), loc[None], scale_tril[None])


def fit_mixture(
    points: Tensor, most: int, worthwhile: float, poll: Callable[[], None], groups: Tensor | None = None
) -> Mixture:
    """Fits up to `most` components to `[n, p]` points, splitting while that gains `worthwhile` nats a point.

    It starts with one component, or with one for each of the largest `groups`, which are `[n]` labels.
    """
    mixture = from_shares(points, points.new_ones(1, len(points)))
    if groups is not None:
        largest = groups.bincount().argsort(descending=True)[:most]
        mixture = refine(points, (groups == largest[:, None]).to(points), worthwhile / 10, poll)
    best = mixture
    best_score, misses = _score(mixture, points), 0
    while len(mixture.locs) < most and misses < 2:
        shares = _split(points, mixture, most, worthwhile)
        if len(shares) == len(mixture.locs):
            break
        grown = refine(points, shares, worthwhile / 10, poll)
        score = _score(grown, points)
        # A ring gains little from two halves, and much from four.
        misses = 0 if score > best_score + worthwhile else misses + 1 + (score <= best_score)
        if len(grown.locs) <= len(mixture.locs):
            misses = 2
        mixture = grown
        if misses == 0:
            best, best_score = mixture, score
    return best


def refine(points: Tensor, shares: Tensor, precision: float, poll: Callable[[], None]) -> Mixture:
    """Runs EM from `[K, n]` responsibilities, dropping components with too few points for a covariance."""
    level = -math.inf
    for _ in range(_MOST_STEPS):
        poll()
        counts = shares.sum(1)
        mixture = from_shares(points, shares[counts >= min(2 * points.shape[1] + 4, float(counts.max()))])
        joint = mixture.joint(points)
        total = joint.logsumexp(0)
        shares, previous, level = (joint - total).clamp_min(-60).exp(), level, float(total.mean())
        if abs(level - previous) < precision:
            break
    return mixture


def from_shares(points: Tensor, shares: Tensor) -> Mixture:
    """The M step of EM: the mixture that `[K, n]` responsibilities give for `[n, p]` points."""
    counts, dim = shares.sum(1), points.shape[1]
    locs = shares @ points / counts[:, None]
    offsets = points.T.contiguous() - locs[..., None]
    covariances = (offsets * shares[:, None]) @ offsets.mT / counts[:, None, None]
    # One more point's worth of the components' average keeps copies of a particle from collapsing one.
    average = torch.tensordot(counts / counts.sum(), covariances, 1)
    average = average + (1e-10 * average.diagonal() + 1e-26).diag()
    covariances = covariances + average / counts[:, None, None]
    return Mixture((counts / counts.sum()).log(), locs, torch.linalg.cholesky(covariances.view(-1, dim, dim)))


def _score(mixture: Mixture, points: Tensor) -> float:
    """The mean log density, less twice Akaike's penalty, since particles are not independent."""
    count, dim = points.shape
    return float(mixture.log_prob(points).mean()) - len(mixture.locs) * (dim + 1) * (dim + 2) / count


def _split(points: Tensor, mixture: Mixture, most: int, worthwhile: float) -> Tensor:
    """The responsibilities with each non-Gaussian component cut in two across its least Gaussian axis."""
    shares, dim = mixture.joint(points).softmax(0), points.shape[1]
    counts = shares.sum(1)
    principal = torch.linalg.svd(mixture.scale_trils).U
    axes = torch.cat([torch.eye(dim).to(points).expand_as(principal), principal], 2)
    z = (points - mixture.locs[:, None]) @ axes
    weights = (shares / counts[:, None])[:, None]
    z = z / (weights @ z.square()).sqrt()
    squares = z.square()
    # These are about the nats that a Gaussian loses to skew, to kurtosis and to a bend like a banana's.
    lost = (weights @ (squares * z)).square() / 12 + (weights @ squares.square() - 3).square() / 48
    bends = ((squares[..., dim:] * weights.mT).mT @ z[..., dim:]).square().sum(2) / 4
    lost = lost[:, 0] + torch.cat([torch.zeros_like(bends), bends], 1)
    worst, axis = lost.max(1)
    gains = (worst - (4 + dim) / counts) * counts / len(points)
    chosen = gains.topk(min(len(gains), most - len(gains))).indices
    chosen = chosen[gains[chosen] > worthwhile / (4 * len(gains))]
    upper = shares[chosen] * (3 * z[chosen, :, axis[chosen]]).sigmoid()
    return torch.cat([shares.index_add(0, chosen, -upper).clamp_min(0), upper])
