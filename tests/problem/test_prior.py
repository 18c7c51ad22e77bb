"""Priors of every ordinary kind, as densities over unconstrained coordinates."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch import tensor

from torchvbsl.priors.copies import converted
from torchvbsl.priors.factor import MAX_PARAMETERS
from torchvbsl.priors.prior import Prior
from torchvbsl.priors.start import resolve_start


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(tensor([0.25, 0.75])), components)


def transformed(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


def mixed_cdf(first, second):
    return lambda x: 0.25 * first.cdf(x) + 0.75 * second.cdf(x)


class Positive(dist.Normal):
    support = dist.constraints.positive


class OnlyDraws(dist.Normal):
    def sample(self, shape=()):
        return 1.3 * super().sample(shape)


class Ordered(dist.Distribution):
    """With no `event_shape`, `support` or constant."""

    arg_constraints, mean, variance = {}, tensor([1 / 3, 2 / 3]), tensor([1 / 18, 1 / 18])
    stddev = variance.sqrt()

    def sample(self, shape=()):
        return torch.rand(*shape, 2).sort().values

    def log_prob(self, x):
        return dist.Uniform(0.0, 1.0).log_prob(x).sum(-1) + (x[..., 0] < x[..., 1]).log()


SCALARS = {
    "positive subclass": (Positive(100.0, 10.0), stats.norm(100, 10).cdf),
    "scipy's gamma": (stats.gamma(2, scale=0.5), stats.gamma(2, scale=0.5).cdf),
    "scipy's negative": (stats.weibull_max(2.0), stats.weibull_max(2.0).cdf),
    "scipy's von Mises": (stats.vonmises(2), stats.vonmises(2).cdf),
    "mixture of scaled betas": (
        mixture(transformed(dist.Beta(tensor([1.0, 3.0]), 2.0), dist.AffineTransform(tensor([0.0, 1.0]), 2))),
        mixed_cdf(stats.beta(1, 2, 0, 2), stats.beta(3, 2, 1, 2)),
    ),
    "normal": (dist.Normal(3e7, 1e6), stats.norm(3e7, 1e6).cdf),
    "integer arguments": (dist.Normal(tensor(1), tensor(2)), stats.norm(1, 2).cdf),
    "uniform": (dist.Uniform(1e-8, 3e-8), stats.uniform(1e-8, 2e-8).cdf),
    "beta": (dist.Beta(0.5, 0.7), stats.beta(0.5, 0.7).cdf),
    "gamma": (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3).cdf),
    "vague gamma": (dist.Gamma(0.05, 0.05), stats.gamma(0.05, scale=20).cdf),
    "inverse gamma": (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2).cdf),
    "exponential": (dist.Exponential(2.0), stats.expon(scale=0.5).cdf),
    "log-normal": (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=math.e).cdf),
    "half-Cauchy": (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2).cdf),
    "half-normal": (dist.HalfNormal(2.0), stats.halfnorm(scale=2).cdf),
    "Student": (dist.StudentT(5.0, 1.0, 2.0), stats.t(5, 1, 2).cdf),
    "Pareto": (dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2).cdf),
    "Weibull": (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2).cdf),
    "Gumbel": (dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2).cdf),
    "Kumaraswamy": (dist.Kumaraswamy(2.0, 3.0), lambda x: 1 - (1 - x**2) ** 3),
    "von Mises": (dist.VonMises(0.0, 2.0), stats.vonmises(2).cdf),
    "log-uniform": (
        transformed(dist.Uniform(0.0, 2.0), dist.ExpTransform()),
        stats.loguniform(1, math.e**2).cdf,
    ),
    "scaled beta": (transformed(dist.Beta(2.0, 3.0), dist.AffineTransform(5, 2)), stats.beta(2, 3, 5, 2).cdf),
    "negative": (transformed(dist.Exponential(1.0), dist.AffineTransform(0, -1)), np.exp),
    "normal mixture": (
        mixture(dist.Normal(tensor([-2.0, 3.0]), 1.0)),
        mixed_cdf(stats.norm(-2), stats.norm(3)),
    ),
    "uniforms with a gap": (
        mixture(dist.Uniform(tensor([0.0, 2.0]), tensor([1.0, 3.0]))),
        mixed_cdf(stats.uniform(0), stats.uniform(2)),
    ),
}
if hasattr(dist, "GeneralizedPareto"):  # from torch 2.8 on
    SCALARS["generalised Pareto"] = dist.GeneralizedPareto(1.0, 2.0, 0.2), stats.genpareto(0.2, 1, 2).cdf


@pytest.mark.parametrize("name", SCALARS)
def test_the_free_density_integrates_to_the_known_distribution_function(name):
    distribution, cdf = SCALARS[name]
    prior = Prior(distribution)
    unconstrained = torch.linspace(-20, 20, 40_001, dtype=torch.float64)[:, None]
    mass = torch.cumulative_trapezoid(prior.log_prob(unconstrained).exp(), unconstrained[:, 0])
    expected = cdf(prior.map.to_parameters(unconstrained)[:, 0].numpy())
    assert np.abs(mass.numpy() - np.abs(expected[1:] - expected[0])).max() < 2e-3
    assert mass[-1] > 0.995
    assert stats.kstest(prior.map.to_parameters(prior.sample(2000, 1))[:, 0], cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", SCALARS)
def test_theta_stays_strictly_inside_however_far_out(name):
    prior = Prior(SCALARS[name][0])
    theta = prior.map.to_user(tensor([[-1e4], [-40.0], [40.0], [1e4]], dtype=torch.float64))
    assert theta.dtype == (torch.float64 if "scipy" in name else torch.float32) and theta.isfinite().all()
    assert ((theta.double() > prior.map.lower) & (theta.double() < prior.map.upper)).all()


COVARIANCE = tensor([[1e-8, 0.6], [0.6, 1e8]], dtype=torch.float64)
VECTORS = {
    "batch": dist.Gamma(tensor([2.0, 5.0]), 1.0),
    "independent": dist.Independent(dist.Uniform(tensor([0.0, -5.0]), tensor([1.0, 9.0])), 1),
    "correlated": dist.MultivariateNormal(tensor([1e-4, -1e4], dtype=torch.float64), COVARIANCE),
    "Dirichlet": dist.Dirichlet(tensor([2.0, 3.0, 4.0])),
    "mixture": mixture(dist.Independent(dist.Normal(tensor([[0.0, 1.0], [3.0, -2.0]]), 1.0), 1)),
    "mixed boxes": mixture(dist.Independent(dist.Beta(tensor([[2.0, 3.0], [5.0, 2.0]]), 3.0), 1)),
}


@pytest.mark.parametrize("name", VECTORS)
def test_vector_priors_have_their_mean_and_variance_by_quadrature(name):
    distribution, axis = VECTORS[name], torch.linspace(-10, 10, 161, dtype=torch.float64)
    prior, unconstrained = Prior(distribution), torch.cartesian_prod(axis, axis)
    weights, theta = (
        prior.log_prob(unconstrained).exp() * (axis[1] - axis[0]) ** 2,
        prior.map.to_parameters(unconstrained),
    )
    assert weights.sum() == pytest.approx(1, abs=1e-3)
    assert ((weights @ theta - distribution.mean) / distribution.stddev).abs().max() < 3e-3
    assert (weights @ (theta - distribution.mean).square() / distribution.variance - 1).abs().max() < 3e-3


def on_a_grid(prior, points=401):
    axis = torch.linspace(-7, 7, points, dtype=torch.float64)
    unconstrained = torch.cartesian_prod(axis, axis + 1e-3)
    return prior.log_prob(unconstrained).exp() * (axis[1] - axis[0]) ** 2, prior.map.to_parameters(
        unconstrained
    )


STACK = dist.StackTransform([dist.ExpTransform(), dist.AffineTransform(1.0, 2.0)], -1)
JOINT = {
    "own": (Ordered(), 0.5, [1 / 3, 2 / 3]),
    "stack": (transformed(dist.Normal(torch.zeros(2), 0.5), STACK), 1, [math.exp(1 / 8), 1]),
    "ordering": ({"a": dist.Uniform(0.0, 10.0), "b": lambda a: dist.Uniform(a, 10.0)}, 1, [5, 7.5]),
    "scipy": ({"n": 3, "a": stats.expon(), "b": lambda a, n: stats.norm(n * a, 2)}, 1, [1, 3]),
    "scipy's vector": (stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]]), 1, [1, 2]),
    "counts": ({"n": stats.poisson(4), "k": lambda n: dist.Binomial(n, 0.25)}, 1, [4, 1]),
    "switch": ({"on": dist.Bernoulli(0.3), "a": lambda on: dist.Normal(5 * on, 1.0)}, 1, [0.3, 1.5]),
}


@pytest.mark.parametrize("name", JOINT)
def test_joint_priors_have_their_mass_and_means_by_quadrature_and_in_their_draws(name):
    given, mass, means = JOINT[name]
    prior = Prior(given)
    weights, theta = on_a_grid(prior)
    assert weights.sum() == pytest.approx(mass, rel=0.03)
    assert (weights @ theta / weights.sum()).tolist() == pytest.approx(means, rel=0.05)
    assert prior.map.to_parameters(prior.sample(20_000, 0)).mean(0).tolist() == pytest.approx(means, rel=0.04)


def test_vectors_get_numbered_names_and_fixed_values_get_no_column():
    prior = Prior({"size": 7, "effects": dist.Normal(torch.zeros(2), 1.0), "n": dist.Poisson(4.0)})
    assert prior.map.names == ["effects[0]", "effects[1]", "n"]
    one = prior.layout.one(np.array([0.5, 1.5, 3.0]))
    assert (one["size"], one["effects"].tolist(), repr(one["n"])) == (7, [0.5, 1.5], "3")
    assert [value.shape for value in prior.layout.batch(torch.zeros(5, 3)).values()] == [(5, 2), (5,), (5,)]


def test_a_dict_gives_names_in_order_and_the_widest_dtype():
    double = dist.Normal(tensor(0.0, dtype=torch.float64), 1.0)
    prior = Prior({"z": dist.Uniform(4.0, 5.0), ("x", "y", "w"): VECTORS["Dirichlet"], "a": double})
    theta = prior.map.to_user(prior.sample(5, 0))
    assert (prior.map.names, prior.dim, theta.dtype) == (["z", "x", "y", "w", "a"], 4, torch.float64)
    assert (theta[:, 0] > 4).all() and torch.allclose(theta[:, 1:4].sum(1), theta.new_ones(5))


def test_a_very_vague_gamma_starts_where_floats_can_tell_values_apart():
    prior = Prior(dist.Gamma(0.001, 0.001))
    theta = prior.map.to_user(resolve_start(None, prior).sample(1000, torch.Generator().manual_seed(0)))
    assert len(theta.unique()) > 850


class Unsampled(dist.Distribution):
    arg_constraints, support = {}, dist.constraints.real


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"n": dist.OneHotCategorical(torch.ones(3))}, "'n' is discrete"),
        (transformed(dist.Bernoulli(0.5), dist.AffineTransform(0, 2)), "discrete"),
        (OnlyDraws(0.0, 1.0), "another distribution than its `log_prob`"),
        (Positive(0.0, 1.0), "no density at .* of its own draws"),
        ({"a": lambda b: dist.Normal(b, 1.0), "b": dist.Normal(0.0, 1.0)}, "function of 'b'"),
        ({"a": dist.Normal(0.0, 1.0), "b": lambda a: 2 * a}, "must return a distribution"),
        (transformed(dist.Normal(0.0, 1.0), dist.AbsTransform()), "one-to-one"),
        (dist.Uniform(0.0, math.inf), "proper"),
        (dist.Normal(torch.zeros(2, 2), 1.0), "scalar or a vector"),
        (dist.Normal(torch.zeros(MAX_PARAMETERS + 1), 1.0), f"limit is {MAX_PARAMETERS}"),
        ({("a", "b", "c"): dist.Normal(torch.zeros(2), 1.0)}, "over 2 numbers"),
        ({"a": (0, 1)}, "write Uniform"),
        ([dist.Normal(0.0, 1.0)], "must be a distribution"),
        (stats.gamma(-1), "not valid"),
        ({}, "empty"),
        (Unsampled(), "no `sample`"),
    ],
)
def test_unusable_priors_are_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior(prior)


NAMED = {"rate": dist.LogNormal(0.0, 2.0), "share": dist.Uniform(0.0, 1.0), "level": dist.Normal(5.0, 3.0)}


def started(start):
    prior = Prior(NAMED)
    return prior.map.to_parameters(
        resolve_start(start, prior).sample(20_000, torch.Generator().manual_seed(0))
    )


def test_start_sets_the_parameters_named_and_leaves_the_rest_to_the_prior():
    sd, mean = torch.std_mean(started({"share": (0.2, 0.01), "rate": (300.0, 6.0)}), 0)
    assert mean.tolist() == pytest.approx([300, 0.2, 5], rel=0.02)
    assert sd.tolist() == pytest.approx([6, 0.01, 3], rel=0.03)


def test_a_wide_start_beside_a_bound_does_not_span_hundreds_of_decades():
    theta = started({"rate": (0.01, 1.0), "share": (0.999, 0.5), "level": (0.0, 30.0)})
    assert theta[:, 0].quantile(0.95) < 5 and theta[:, 1].quantile(0.05) > 0.1
    assert theta[:, 2].std() == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"share": (1.0, 0.1)}, "share outside"),
        ({"rat": (1.0, 0.1)}, "the parameters are: rate"),
        ({"rate": (1.0, 0.0)}, "positive sd"),
        ({"rate": 1.0}, "pair"),
        ([1.0, 0.5, 0.0], "must be a Posterior"),
    ],
)
def test_unusable_starts_are_refused(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        started(start)


def test_a_transform_that_remembers_its_inverse_is_copied(monkeypatch):
    """Importing Pyro makes a copy keep that inverse, which points back to the original."""
    monkeypatch.setattr(dist.Transform, "__getstate__", lambda self: dict(vars(self)))
    transform = dist.AffineTransform(torch.tensor(1.0), 2.0)
    assert transform.inv(torch.tensor(5.0)) == 2
    assert converted(transform, "cpu").inv.inv.loc.dtype == torch.float64
