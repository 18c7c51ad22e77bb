"""The gradient from a quadratic fitted to the log joint density (Salimans and Knowles, 2013)."""

from typing import Any

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.families.whitening import SkewedWhitening, Whitening
from torchvbsl.gradients.base import GradientEstimator, checked_values, fixed_normals

MAX_DIM = 100


class LeastSquares(GradientEstimator):
    """Regresses `log joint - log q` on a quadratic in whitened coordinates, at scrambled Sobol draws.

    The result is exact for a Gaussian posterior, however far away, so only the noise of the values and the
    posterior's own departure from a Gaussian remain. A skewed family learns its shape from what the
    quadratic leaves over, by the score function.

    Args:
        reuse: How many earlier batches join each fit, with importance weights.
    """

    quasi_random = True
    saved = ("batches",)

    def __init__(self, reuse: int = 3) -> None:
        if reuse < 0:
            raise ValueError(f"reuse counts earlier batches and cannot be {reuse}.")
        self.reuse = reuse
        self.batches: list[dict[str, Any]] = []
        self._fixed: Tensor | None = None
        self._solver: tuple[Tensor, Tensor] | None = None

    @property
    def overlap(self) -> int:
        return 1 if self.noise_free else self.reuse + 1

    def fewest_draws(self, dim: int) -> int:
        if dim > MAX_DIM:
            raise ValueError(
                f"The least-squares gradient handles up to {MAX_DIM} parameters, not {dim}. "
                "Use method='vbsl', whose score-function gradient has no such limit."
            )
        return (2 if self.noise_free else 1) * _terms(dim) + 4

    def default_draws(self, dim: int) -> int:
        if self.noise_free:
            return max(256, 1 << (3 * _terms(dim)).bit_length())
        return max(64, 2 * _terms(dim))

    def draw(self, q: Family, count: int, generator: torch.Generator | None = None) -> Tensor:
        whitening = q.whitening() if self.noise_free else None
        if whitening is None:
            return super().draw(q, count, generator)
        # The same mirrored points each time make the steps deterministic, so that the fit comes to rest.
        if self._fixed is None or (self._fixed.shape, self._fixed.device) != (
            (count, q.dim),
            whitening.loc.device,
        ):
            half = fixed_normals((count + 1) // 2, q.dim)
            self._fixed, self._solver = torch.cat([half, -half])[:count].to(whitening.loc.device), None
        return whitening.color(self._fixed)

    def loss(self, q: Family, theta: Tensor, log_joint: Tensor) -> Tensor:
        whitening = q.whitening()
        if whitening is None:
            raise ValueError(
                f"The least-squares gradient fits a quadratic, which cannot guide {type(q).__name__}. "
                "Use gradient='score_function', or for a mixture wrap it in Stratified."
            )
        log_joint = checked_values(theta, log_joint)
        theta, weights = theta.detach().double(), None
        if not self.noise_free and self.reuse:
            theta, log_joint, weights = self._with_earlier(whitening, theta, log_joint)
        z = whitening.whiten(theta)
        if len(z) <= _terms(q.dim):
            raise ValueError(
                f"A quadratic in {q.dim} variables needs over {_terms(q.dim)} draws, not {len(z)}."
            )
        values = log_joint - whitening.log_prob(z)
        level = values.median()
        coefficients, design = self._regress(z, values - level, weights)
        rows, columns = torch.tril_indices(q.dim, q.dim, device=z.device)
        lower = z.new_zeros(q.dim, q.dim).index_put_((rows, columns), coefficients[1 + q.dim :])
        curvature = lower + lower.T
        slope = coefficients[1 : 1 + q.dim]
        loss = whitening.loss(
            level + coefficients[0], slope, curvature.diag() if whitening.diagonal else curvature
        )
        if whitening.remainder is not None:
            shares = torch.full_like(values, 1 / len(z)) if weights is None else weights / weights.sum()
            loss = loss + whitening.remainder(theta, shares * (values - level - design @ coefficients))
        return loss

    def _with_earlier(
        self, now: Whitening | SkewedWhitening, theta: Tensor, log_joint: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The draws and values of this batch and the earlier ones, and their importance weights.

        The weights are taken against the mixture of all the batches' densities, which keeps them bounded.
        """
        batch = {"theta": theta, "log_joint": log_joint, "origin": now.arguments}
        batches = [*self.batches, batch]
        self.batches = batches[-self.reuse :]
        # A value that is not finite spoils its own step, and its batch is left out of the later ones.
        sound = torch.stack([b["log_joint"].isfinite().all() | (b is batch) for b in batches])
        usable = torch.cat([flag.expand(len(b["theta"])) for flag, b in zip(sound, batches, strict=True)])
        theta, log_joint = (torch.cat([b[key] for b in batches]) for key in ("theta", "log_joint"))
        origins = [type(now)(*b["origin"]) for b in batches]
        densities = torch.stack([origin.log_prob(origin.whiten(theta)) for origin in origins])
        weights = densities.where(sound[:, None], -torch.inf).softmax(0)[-1]
        return theta, log_joint.where(usable, log_joint[-1]), weights * usable

    def _regress(self, z: Tensor, values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The quadratic's weighted least-squares coefficients, and the design matrix."""
        fixed = self._fixed
        if weights is None and fixed is not None and _same_points(fixed, z):
            design, factor = self._solver = self._solver or _solver(fixed, None)
        else:
            design, factor = _solver(z, weights)
        moments = (values if weights is None else values * weights) @ design
        return torch.cholesky_solve(moments[:, None], factor)[:, 0], design


def quadratic_design(z: Tensor) -> Tensor:
    """The design matrix for `[S, p]` points: a constant, each `z`, and each product less its normal mean."""
    rows, columns = torch.tril_indices(z.shape[1], z.shape[1], device=z.device)
    products = z[:, rows].mul_(z[:, columns]).sub_((rows == columns).to(z.dtype))
    return torch.cat([z.new_ones(len(z), 1), z, products], 1)


def _solver(z: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The design matrix, and the Cholesky factor of its weighted Gram matrix."""
    design = quadratic_design(z)
    weighted = design if weights is None else design * weights[:, None]
    return design, torch.linalg.cholesky_ex(weighted.T @ design).L


def _same_points(fixed: Tensor, z: Tensor) -> bool:
    return fixed.shape == z.shape and bool((fixed - z).abs().max() < 1e-7)


def _terms(dim: int) -> int:
    """The number of coefficients of a quadratic in `dim` variables."""
    return (dim + 1) * (dim + 2) // 2
