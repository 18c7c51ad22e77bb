"""scipy's distributions as torch's."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, constraints


def is_scipy(value: Any) -> bool:
    return not callable(value) and (hasattr(value, "logpdf") or hasattr(value, "logpmf"))


def as_torch(value: Any) -> Any:
    """A frozen distribution of scipy's as torch's, and anything else as it is."""
    if not is_scipy(value):
        return value
    if type(value).__name__ == "dirichlet_frozen":  # its density takes the draws as columns
        return Dirichlet(torch.tensor(value.alpha, dtype=torch.float64))
    return _Frozen(value)


class _Frozen(Distribution):
    def __init__(self, frozen: Any) -> None:
        self._frozen, self._discrete = frozen, not hasattr(frozen, "logpdf")
        self.wraps = getattr(getattr(frozen, "dist", None), "name", "") == "vonmises"
        if hasattr(frozen, "support"):
            lower, upper = np.broadcast_arrays(*frozen.support())
            shapes = lower.shape, ()
            if self.wraps:  # it states the whole line, where it is improper
                lower, upper = np.full(lower.shape, -math.pi), np.full(lower.shape, math.pi)
            if np.isnan(lower).any():
                raise ValueError("A scipy distribution in the prior has arguments that are not valid.")
        else:
            lower, upper, shapes = np.array(-math.inf), np.array(math.inf), ((), (frozen.rvs(2).shape[1:]))
        self._bounds = torch.tensor(np.stack([lower, upper]), dtype=torch.float64)
        super().__init__(torch.Size(shapes[0]), torch.Size(shapes[1]), validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        return (constraints.integer_interval if self._discrete else constraints.interval)(*self._bounds)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        if hasattr(self._frozen, "rvs"):
            draws = self._frozen.rvs(size=(*sample_shape, *self.batch_shape), random_state=rng)
        else:
            draws = self._frozen.sample(tuple(sample_shape), rng=rng)
        return (
            torch.tensor(draws)
            .to(self._bounds)
            .reshape((*sample_shape, *self.batch_shape, *self.event_shape))
        )

    def log_prob(self, value: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            density = self._frozen.logpmf if self._discrete else self._frozen.logpdf
            values = torch.tensor(density(value.detach().cpu().numpy())).to(value)
        return values.reshape(value.shape[: value.ndim - len(self.event_shape)])
