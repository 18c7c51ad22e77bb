"""What all the built-in models with a kernel promise."""

import pickle
import random

import numba
import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from torch.distributions import Normal, biject_to

from torchvbsl import models
from torchvbsl.models import exchange_rate_returns

MODELS = {name: kind for name, kind in models.MODELS.items() if hasattr(kind, "kernel")}
CASES = {name: (name, {}, None) for name in MODELS} | {
    "three_series": ("g_and_k", {}, exchange_rate_returns(["USD", "JPY", "EUR"])),
    "mcculloch": ("stable", {"summaries": "mcculloch"}, None),
}
every_case = pytest.mark.parametrize("case", CASES)


def build(case, **options):
    name, fields, data = CASES[case]
    return MODELS[name](**fields, **options).build(data)


def wide_draws(prior, rows, width):
    """Draws whose unconstrained coordinates have `width` times the prior's spread, or about that."""
    parts = []
    for distribution in prior.values():
        base = getattr(distribution, "base_dist", distribution)
        unconstrained = width * torch.randn(rows, *base.batch_shape, *base.event_shape, dtype=torch.float64)
        normal = isinstance(getattr(base, "base_dist", base), Normal)
        value = unconstrained * base.stddev if normal else biject_to(base.support)(1.8 * unconstrained)
        for transform in getattr(distribution, "transforms", []):
            value = transform(value)
        parts.append(value.reshape(rows, -1))
    return torch.cat(parts, 1).numpy()


def seeds_for(theta):
    return np.random.default_rng(0).integers(2**64, size=len(theta), dtype=np.uint64)


@every_case
def test_both_forms_describe_one_problem(case):
    fused, plain = build(case), build(case, kernel=False)
    assert fused.simulator.compiled and fused.summary is None
    observed = plain.observed if plain.summary is None else plain.summary(plain.observed[None])[0]
    assert torch.equal(fused.observed, observed) and observed.isfinite().all()
    assert len(set(fused.summary_names)) == len(observed) and fused.summary_names == plain.summary_names
    assert list(fused.prior) == list(plain.prior)
    assert all(d.sample().dtype == torch.float64 for d in fused.prior.values())
    pickle.dumps((plain.simulator, plain.summary))


@every_case
def test_a_row_depends_on_its_own_theta_and_seed_alone(case):
    model = build(case)
    theta = wide_draws(model.prior, 150, 1.0).repeat(2, 0)
    seeds = seeds_for(theta)
    together = model.simulator.simulate(theta, seeds)
    copy = pickle.loads(pickle.dumps(model.simulator))
    alone = [copy.simulate(theta[i : i + 1], seeds[i : i + 1])[0] for i in reversed(range(len(theta)))]
    # torch's SIMD and scalar loops round differently, and only McCulloch's estimator goes through torch.
    tolerance = 1e-12 if case == "mcculloch" else 0
    np.testing.assert_allclose(together, alone[::-1], rtol=tolerance, atol=tolerance)
    lasting = together[::2].any(1)  # two outbreaks that die at once are both all zeros
    assert (together[::2] != together[1::2]).any(1)[lasting].mean() > 0.9


@pytest.mark.slow
@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
@pytest.mark.parametrize("case", [*MODELS, "three_series"])
def test_two_threads_give_the_same_numbers(case):
    model = build(case)
    theta = wide_draws(model.prior, 2 * model.simulator.rows_per_thread + 37, 1.0)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(model.simulator.simulate(theta, seeds_for(theta)))
    finally:
        torch.set_num_threads(before)
    assert model.simulator.functions()[1].signatures
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("case", sorted(set(CASES) - {"toad"}))
def test_kernels_stay_finite_far_into_the_tails(case):
    model = build(case)
    theta = wide_draws(model.prior, 600, 10.0)
    assert np.isfinite(model.simulator.simulate(theta, seeds_for(theta))).all()


@pytest.mark.parametrize("case", ["g_and_k", "three_series", "stable", "mcculloch"])
def test_torch_simulators_stay_finite_far_into_the_tails(case):
    model = build(case, kernel=False)
    theta = torch.from_numpy(wide_draws(model.prior, 100, 3.0))
    assert model.summary(model.simulator(theta)).isfinite().all()


@every_case
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_parameter_spoils_its_own_row_only(case, bad):
    model = build(case)
    row = wide_draws(model.prior, 1, 0.1)
    theta = np.where(np.eye(row.size + 1, row.size), bad, row)
    finite = np.isfinite(model.simulator.simulate(theta, seeds_for(theta))).all(1)
    assert finite.tolist() == [False] * row.size + [True]


@every_case
def test_kernels_check_shapes(case):
    model = build(case)
    theta = wide_draws(model.prior, 3, 1.0)
    assert model.simulator.simulate(theta[:0], seeds_for([])).shape == (0, len(model.observed))
    for arguments in ((theta[:, 1:], seeds_for(theta)), (theta, seeds_for(theta[1:]))):
        with pytest.raises(ValueError, match="theta of shape"):
            model.simulator.simulate(*arguments)


@pytest.mark.parametrize("name", ["cell", "ma2", "toad"])
def test_own_observations_come_from_data_seed_alone(name):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    other = MODELS[name](data_seed=1).build().observed
    assert states() == before
    first = MODELS[name]().build().observed
    torch.manual_seed(5)
    assert torch.equal(MODELS[name]().build().observed, first) and not torch.equal(other, first)
    with pytest.raises(ValueError, match="data_seed must be a whole number"):
        MODELS[name](data_seed=-1).build()


@pytest.mark.parametrize("name", MODELS)
def test_omegaconf_can_hold_the_settings(name):
    config = OmegaConf.merge(OmegaConf.structured(MODELS[name]), {"kernel": False})
    assert OmegaConf.to_object(config) == MODELS[name](kernel=False)


@pytest.mark.parametrize("name", ["normal_location", "g_and_k", "stable", "ma2", "toad"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "at least one column"),
        ({"y": []}, "rows of data"),
        ({"y": ["a"] * 20}, "numbers only"),
        ({"y": np.zeros((20, 2))}, "one-dimensional"),
        ({"y": [0.0, np.inf] * 10}, "'y' holds inf in row 2"),
        ({"x": np.zeros(20), "y": np.zeros(21)}, "one length"),
        (np.zeros(20), "dict of named columns"),
    ],
)
def test_unsuitable_tables_are_refused(name, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MODELS[name]().build(data)


@pytest.mark.parametrize("name", ["normal_location", "stable", "ma2"])
def test_one_series_models_refuse_two_columns_and_gaps(name):
    with pytest.raises(ValueError, match=r"Choose one of \['x', 'y'\]"):
        MODELS[name]().build({"x": np.arange(20), "y": np.arange(20)})
    with pytest.raises(ValueError, match="holds nan in row 1"):
        MODELS[name]().build({"x": [np.nan, *range(20)]})
