"""Adapts scipy's distributions, and plain objects that act as distributions, to torch's interface."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, constraints


def is_scipy(value: Any) -> bool:
    """Whether the value is a distribution of scipy's that needs no further arguments."""
    if isinstance(value, type) or not (hasattr(value, "logpdf") or hasattr(value, "logpmf")):
        return False
    return not callable(value) or hasattr(value, "resample") or _is_made_by_the_user(value)


def is_distribution(value: Any) -> bool:
    """Whether the value is a distribution of torch's, or one that `as_torch` can adapt."""
    is_alike = hasattr(value, "sample") and hasattr(value, "log_prob") and not isinstance(value, type)
    return is_alike or is_scipy(value)


def as_torch(value: Any) -> Any:
    """Adapts any distribution to torch's interface, and returns any other value unchanged."""
    if isinstance(value, Distribution) or not is_distribution(value):
        return value
    if not is_scipy(value):
        return _Lookalike(value)
    if type(value).__name__ == "dirichlet_frozen":  # Its density takes the draws as columns.
        return Dirichlet(torch.tensor(value.alpha, dtype=torch.float64))
    if hasattr(value, "resample"):
        return _KernelDensity(value)
    if getattr(getattr(value, "dist", None), "name", "") == "vonmises":
        from scipy.stats import vonmises_line

        # With a scale, as for degrees, it is taken over the one period around its centre.
        one_period = vonmises_line(*value.args, **value.kwds)
        value = value if np.allclose(np.subtract(*one_period.support()), -2 * math.pi) else one_period
    return _Frozen(value)


def _is_made_by_the_user(value: Any) -> bool:
    """Whether the value is an `rv_histogram`, an `rv_discrete` of values, or a subclass with no arguments."""
    is_named_family = type(value).__module__.startswith("scipy.") and type(value).__name__.endswith("_gen")
    return getattr(value, "numargs", None) == 0 and not is_named_family


class _Foreign(Distribution):
    """A distribution whose work is done by another object, on the CPU. `_bounds` follows the device."""

    normalised = True

    def __init__(self, lower: Any, upper: Any, batch: Any, event: Any, discrete: bool = False) -> None:
        self._bounds = torch.tensor(np.stack(np.broadcast_arrays(lower, upper)), dtype=torch.float64)
        self._discrete = discrete
        super().__init__(torch.Size(batch), torch.Size(event), validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        return (constraints.integer_interval if self._discrete else constraints.interval)(*self._bounds)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        draws = torch.as_tensor(self._draw(tuple(sample_shape), rng)).to(self._bounds)
        return draws.reshape((*sample_shape, *self.batch_shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            values = torch.as_tensor(self._log_density(value.detach().cpu())).to(value)
        return values.reshape(value.shape[: value.ndim - len(self.event_shape)])

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def _log_density(self, value: Tensor) -> Any:
        raise NotImplementedError


class _Frozen(_Foreign):
    """A distribution of scipy's whose arguments are fixed."""

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        self.wraps = getattr(getattr(frozen, "dist", None), "name", "") == "vonmises"
        # scipy's newer distributions have both `logpdf` and `logpmf`, whatever their kind.
        kinds = [kind.__name__ for kind in type(frozen).__mro__]
        discrete = not hasattr(frozen, "logpdf") or "DiscreteDistribution" in kinds
        if not hasattr(frozen, "support"):
            super().__init__(-math.inf, math.inf, (), frozen.rvs(2).shape[1:], discrete)
            return
        lower, upper = np.broadcast_arrays(*frozen.support())
        if self.wraps:  # It states the whole line as its support, where it is improper.
            lower, upper = np.full(lower.shape, -math.pi), np.full(lower.shape, math.pi)
        if np.isnan(lower).any():
            raise ValueError("A scipy distribution in the prior has arguments that are not valid.")
        super().__init__(lower, upper, lower.shape, (), discrete)

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        if getattr(getattr(self._frozen, "dist", None), "name", "") == "vonmises_line":  # `rvs` would wrap.
            (low, high), (kappa, *_) = (
                self._frozen.support(),
                self._frozen.args or [self._frozen.kwds["kappa"]],
            )
            turns = rng.vonmises(0.0, kappa, (*shape, *self.batch_shape)) / (2 * math.pi)
            return (low + high) / 2 + (high - low) * turns
        if hasattr(self._frozen, "rvs"):
            return self._frozen.rvs(size=(*shape, *self.batch_shape), random_state=rng)
        return self._frozen.sample(shape, rng=rng)

    def _log_density(self, value: Tensor) -> Any:
        return (self._frozen.logpmf if self._discrete else self._frozen.logpdf)(value.numpy())


class _KernelDensity(_Foreign):
    """A `gaussian_kde`, which takes and gives its points as columns."""

    def __init__(self, density: Any) -> None:
        self._density = density
        super().__init__(-math.inf, math.inf, (), () if density.d == 1 else (density.d,))

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        return self._density.resample(math.prod(shape), rng).T

    def _log_density(self, value: Tensor) -> Any:
        points = value.reshape(-1, self._density.d).numpy()
        finite = np.isfinite(points).all(1)
        return np.where(finite, self._density.logpdf(np.where(finite[:, None], points, 0.0).T), -math.inf)


class _Lookalike(_Foreign):
    """An object with `sample(shape)`, `log_prob` and a `support`: a torch constraint, or its two ends."""

    normalised = False

    def __init__(self, given: Any) -> None:
        self._given, support = given, getattr(given, "support", None)
        support = support() if callable(support) else support
        self._stated = support if isinstance(support, constraints.Constraint) else None
        if self._stated is None and not (isinstance(support, tuple | list) and len(support) == 2):
            raise TypeError(
                f"The prior's {type(given).__name__} needs a `support`: a constraint of torch's, such as "
                "constraints.positive, or a pair (low, high)."
            )
        draws = torch.as_tensor(given.sample(torch.Size([2])))
        self._dtype, batch = draws.dtype, np.shape(given.log_prob(draws))[1:]
        lower, upper = support if self._stated is None else (-math.inf, math.inf)  # type: ignore[misc]
        super().__init__(lower, upper, batch, draws.shape[1 + len(batch) :], not draws.is_floating_point())

    @property
    def support(self) -> constraints.Constraint:
        return self._stated or super().support

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        return self._given.sample(torch.Size(shape))

    def _log_density(self, value: Tensor) -> Any:
        return self._given.log_prob(value.to(self._dtype))
