"""Fits that start from stored simulations, against closed forms."""

import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchvbsl
from tests.small_problems import (
    NOISE,
    OBSERVED,
    PRIOR,
    Counting,
    assert_accurate,
    assert_identical,
    fit,
    noisy,
    warned,
)
from torchvbsl import Auto, Simulations


def exact(observed, sd=1.0, noise=NOISE):
    variance = 1 / (sd**-2 + noise**-2)
    return observed * variance / noise**2, torch.full((2,), variance**0.5)


@pytest.fixture
def store():
    store = Simulations()
    assert fit(simulations=store).num_simulations == len(store)
    return store


def test_a_narrower_prior_costs_little_and_counts_what_it_paid_for(store):
    before, simulator = len(store), Counting()
    posterior = fit(simulator, dict.fromkeys("ab", Normal(0.0, 0.7)), simulations=store)
    assert_accurate(posterior, *exact(OBSERVED, 0.7))
    assert posterior.converged and posterior.num_reused > 200
    assert simulator.rows == posterior.num_simulations < before / 3


def test_other_summaries_are_computed_from_the_stored_data():
    def simulator(theta):
        return theta[:, None] + NOISE * torch.randn(len(theta), 4, 2)

    store, data = Simulations(), OBSERVED.expand(4, 2)
    first = fit(simulator, observed=data, summary=lambda x: x[:, 0], simulations=store)
    second = fit(simulator, observed=data, summary=lambda x: x[:, :2].mean(1), simulations=store)
    assert_accurate(second, *exact(OBSERVED, noise=NOISE / 2**0.5))
    assert second.num_simulations < first.num_simulations / 2


def test_rows_that_were_placed_anyhow_do_not_shift_the_posterior(tmp_path):
    torch.manual_seed(0)
    theta = torch.cat([1 + 0.3 * torch.randn(3000, 2), 8 * torch.rand(6000, 2) - 4])
    table = pd.DataFrame(torch.cat([noisy(theta), theta.flip(1)], 1).numpy(), columns=["y", "z", "b", "a"])
    table.to_csv(tmp_path / "rows.csv")
    posterior = fit(None, simulations=tmp_path / "rows.csv")
    assert_accurate(posterior)
    assert posterior.converged and posterior.num_simulations == 0


@pytest.mark.parametrize(("count", "centre"), [(60, 0.0), (3000, -2.5)], ids=["few", "elsewhere"])
def test_rows_that_are_not_enough_say_so(count, centre):
    torch.manual_seed(0)
    store, theta = Simulations(), centre + 0.4 * torch.randn(count, 2)
    store.add(theta, noisy(theta))
    posterior = fit(None, simulations=store)
    assert not posterior.converged and warned(posterior, "stored simulations ran out", "propose")


@pytest.mark.slow
def test_rounds_by_hand_start_from_the_prior_and_survive_lost_and_late_rows():
    torch.manual_seed(0)
    store, late = Simulations(), torch.zeros(0, 2)
    posterior = fit(None, simulations=store)
    assert not posterior.converged
    assert_accurate(posterior, torch.zeros(2), torch.ones(2))
    for _ in range(6):
        theta = posterior.propose(500)
        arrived, late = torch.cat([theta[:350], late]).flip(0), theta[350:450]
        store.add(arrived, noisy(arrived))
        if (posterior := fit(None, simulations=store)).converged:
            break
    assert posterior.converged
    assert_accurate(posterior)


@pytest.mark.parametrize("made_here", [True, False])
def test_another_simulator_is_refused_and_adds_nothing(made_here, store):
    if not made_here:
        store, theta = Simulations(), torch.randn(500, 2)
        store.add(theta, noisy(theta))
    before = len(store)
    with pytest.raises(ValueError, match="rows from another simulator"):
        fit(lambda theta: noisy(theta) + 2, simulations=store)
    assert len(store) == before


@pytest.mark.slow
def test_a_resumed_fit_with_a_store_ends_where_an_unbroken_one_does(tmp_path):
    def crash():
        raise RuntimeError("the node went down")

    far = torch.tensor([2.0, 2.0])
    for name in ("one", "other"):
        fit(simulations=tmp_path / name)
    unbroken = fit(observed=far, simulations=tmp_path / "one")
    settings = {
        "observed": far,
        "simulations": tmp_path / "other",
        "run_dir": tmp_path / "run",
        "resume": True,
    }
    with pytest.raises(RuntimeError, match="node"):
        fit(Counting(after=unbroken.num_simulations - 20, action=crash), **settings)
    assert_identical(fit(**settings), unbroken)


def test_rounds_cap_the_batches():
    batches = []
    posterior = fit(lambda theta: batches.append(len(theta)) or noisy(theta), method=Auto(rounds=3))
    assert posterior.converged and sum(size > 32 for size in batches) <= 3
    assert_accurate(posterior)


@pytest.mark.slow
def test_many_data_sets_share_their_rows_and_a_bad_one_stops_no_other():
    torch.manual_seed(0)
    data_sets, simulator = [*(0.7 * torch.randn(6, 2))], Counting()
    with pytest.warns(torchvbsl.InferenceWarning, match="Data set 1: .* NaN"):
        first, bad, *others = torchvbsl.fit_many(
            simulator,
            PRIOR,
            [data_sets[0], torch.full((2,), torch.nan), *data_sets[1:]],
            seed=0,
            progress=False,
        )
    assert not bad.converged
    for posterior, data in zip([first, *others], data_sets, strict=True):
        assert posterior.converged
        assert_accurate(posterior, *exact(data))
    assert simulator.rows == sum(p.num_simulations for p in [first, *others]) < 3.5 * first.num_simulations


def test_a_fault_that_all_data_sets_share_is_raised():
    with pytest.raises(ZeroDivisionError):
        torchvbsl.fit_many(lambda theta: 1 / 0, PRIOR, [OBSERVED] * 2, progress=False)
