"""Data sets as people return them. Each model has a normal posterior in closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import torchvbsl
from tests.small_problems import EXACT_MEAN, EXACT_SD, NOISE, PRIOR, assert_accurate, fit, noisy, warned
from torchvbsl import Simulations, per_dataset, per_draw
from torchvbsl.data.forms import Form

SWAPPED = {"deaths": -0.3, "births": 0.4}


def pair(theta, rng):
    return {"births": rng.normal(theta["a"], NOISE), "extra": 1.0, "deaths": rng.normal(theta["b"], NOISE)}


def pairs(theta):
    return {"births": noisy(theta["a"]), "deaths": noisy(theta["b"])}


def in_order(data):
    return torch.stack([data["births"], data["deaths"]], 1)


FORMS = {
    "series": (per_draw(lambda t, rng: pd.Series(pair(t, rng))), pd.Series(SWAPPED), None),
    "dict": (per_draw(pair), SWAPPED | {"site": "north"}, None),
    "dict for a series": (per_draw(pair), pd.Series(SWAPPED).rename(str.title), None),
    "batched dict": (pairs, SWAPPED, in_order),
    "batched table": (lambda t: pd.DataFrame(pairs(t)), pd.Series(SWAPPED), None),
    "dict for a table": (pairs, pd.DataFrame([SWAPPED]), None),
    "batched tuple": (lambda t: tuple(pairs(t).values()), (0.4, -0.3), lambda d: torch.stack(d, 1)),
    "tuple for an array": (lambda t: in_order(pairs(t)), (0.4, -0.3), lambda d: d[:, :2]),
    "each by place": (
        per_draw(lambda t, rng: pd.Series(pair(t, rng)).drop("extra")),
        pd.Series(SWAPPED),
        per_dataset(np.array),
    ),
    "each of a batch": (
        pairs,
        SWAPPED,
        per_dataset(lambda d: {"sum": d["births"] + d["deaths"], "one": d["births"]}),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_labels_are_matched_by_name(name):
    simulator, observed, summary = FORMS[name]
    assert_accurate(fit(simulator, observed=observed, summary=summary, named=True))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(3)), st.permutations(range(4)))
def test_a_table_gives_the_same_numbers_in_any_order(columns, rows):
    table = pd.DataFrame(np.arange(12.0).reshape(4, 3), index=list("wxyz"), columns=list("abc"))
    form = Form({"table": table, "pair": (1.0, np.ones(2))})
    numbers = form.numbers({"pair": (1.0, [1, 1]), "table": table.iloc[list(rows), list(columns)]})
    assert numbers.tolist() == [*table.to_numpy().T.flat, 1, 1, 1]
    pd.testing.assert_frame_equal(form.data_set(numbers)["table"], table)


@pytest.mark.parametrize(
    ("simulator", "observed", "settings", "message"),
    [
        (pairs, {"births": 0.4, "debts": 0.1}, {}, "have 'debts', but the simulator returns only"),
        (pairs, [0.4, -0.3], {}, "Give the observed data as a dict"),
        (pairs, {"births": [0.4, 0.1]}, {}, "varying length"),
        (
            per_draw(lambda t, rng: np.ones(3)),
            pd.Series([1.0]),
            {"summary": per_dataset(np.std)},
            "simulator's form",
        ),
        (pairs, SWAPPED, {"conditions": [1.0]}, "Add trials=True"),
        (pairs, pd.DataFrame([SWAPPED]), {"trials": True, "method": "abc"}, "only method='auto'"),
    ],
)
def test_a_mismatch_is_named(simulator, observed, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(simulator, observed=observed, named=True, **settings)


def series(theta):
    return theta + torch.randn(len(theta), 100)


GAPPY = torch.full((100,), torch.nan).index_put((torch.arange(0, 100, 10),), torch.linspace(-1, 2, 10))


@pytest.mark.parametrize(
    "summary", [lambda x: x.nanmean(1), per_dataset(torch.nanmean), None], ids=["batched", "each", "raw"]
)
def test_gaps_are_made_in_the_simulations(summary):
    posterior = fit(series, Normal(0.0, 1.0), GAPPY, summary=summary)
    assert_accurate(posterior, 5 / 11, 11**-0.5)
    assert not posterior.warnings and "90 of the 100" in posterior.notices[0]


def test_padding_is_not_taken_for_gaps():
    def events(theta):
        return torch.ones(len(theta), 100).where(torch.arange(100) < 10 + 2 * noisy(theta), torch.nan)

    observed = torch.ones(100).where(torch.arange(100) < 11, torch.nan)
    posterior = fit(
        events,
        Normal(0.0, 1.0),
        observed,
        summary=lambda x: x.nansum(1),
        method="abc",
        max_simulations=20_000,
    )
    assert_accurate(posterior, 0.197, 0.462)


def test_data_sets_with_other_gaps_get_their_own_widths():
    settings = {"summary": lambda x: x.nanmean(1), "seed": 0, "progress": False}
    full, gappy = torchvbsl.fit_many(series, Normal(0.0, 1.0), [torch.zeros(100), GAPPY], **settings)
    assert_accurate(full, 0.0, 101**-0.5)
    assert_accurate(gappy, 5 / 11, 11**-0.5)


@pytest.mark.parametrize(
    "summary",
    [
        lambda x: torch.cat([x, x[:, 1:].log()], 1),
        per_dataset(lambda x: {"a": x[0], "b": x[1], "log b": x[1].clamp_min(0).log()}),
    ],
    ids=["batched", "each"],
)
def test_a_summary_that_the_observation_lacks_is_left_out_and_fails_no_simulation(summary):
    posterior = fit(summary=summary, summary_names=["a", "b", "log b"])
    assert_accurate(posterior)
    assert warned(posterior, "log b", "other summaries") and not warned(posterior, "failed")


def ragged(theta, rng):
    return pd.DataFrame({"size": np.full(rng.integers(1, 9), rng.normal(theta[0], NOISE)), "kind": "x"})


def test_data_sets_of_varying_length_are_fitted_and_plotted():
    observed, summary = (
        pd.DataFrame({"size": [0.4] * 3, "kind": "x"}),
        per_dataset(lambda d: d["size"].mean()),
    )
    arguments = (per_draw(ragged), Normal(0.0, 1.0), observed)
    with pytest.raises(ValueError, match="keep='summaries'"):
        fit(*arguments, summary=summary, simulations=Simulations())
    posterior = fit(*arguments, summary=summary, simulations=Simulations(keep="summaries"))
    assert_accurate(posterior, EXACT_MEAN[0], EXACT_SD[0])
    assert len({len(table) for table in posterior.predict(arguments[0], 50)}) > 4
    assert [axes.get_title() for axes in posterior.plot_predictive(arguments[0]).axes] == ["size"]


def test_a_store_keeps_labelled_data_for_another_summary():
    store, settings = Simulations(), {"observed": SWAPPED, "named": True}
    first = fit(
        per_draw(pair),
        summary=per_dataset(lambda d: [d["births"], d["deaths"]]),
        simulations=store,
        **settings,
    )
    second = fit(
        None, summary=per_dataset(lambda d: [d["deaths"], 2 * d["births"]]), simulations=store, **settings
    )
    assert_accurate(second)
    with pytest.raises(ValueError, match="different summaries"):
        torchvbsl.compare({"first": first, "second": second})
    assert first.log_evidence - second.log_evidence == pytest.approx(np.log(2), abs=0.1)


@pytest.mark.slow
def test_labels_reach_the_warnings():
    posterior = fit(
        pairs,
        {"a": Normal(0.0, 0.1), "b": Normal(0.0, 0.1)},
        SWAPPED | {"deaths": 9.0},
        named=True,
        max_simulations=600,
    )
    assert warned(posterior, "cannot reproduce", "(deaths)")


def test_after_the_fit_and_a_save(tmp_path):
    fit(pairs, PRIOR | {"unused": np.arange(2)}, SWAPPED, named=True).save(tmp_path / "saved.pt")
    posterior = torchvbsl.load(tmp_path / "saved.pt")
    torch.manual_seed(0)
    assert list(posterior.draws(5)) == ["a", "b"]
    assert ((posterior.mode - EXACT_MEAN) / EXACT_SD).abs().max() < 0.25
    sd, mean = torch.std_mean(posterior.predict(pairs, 4000)["deaths"])
    assert [float(mean), float(sd)] == pytest.approx([-0.24, (0.2 + NOISE**2) ** 0.5], abs=0.08)
    exact = Normal(0.0, 1.25**0.5).log_prob(torch.tensor([0.4, -0.3])).sum()
    assert abs(posterior.log_evidence - exact) < 3 * posterior.log_evidence_error < 0.6
    exported = posterior.to_arviz(100, pairs, SWAPPED)
    assert exported.observed_data["births"].item() == 0.4 and exported.prior["a"].std() == pytest.approx(
        1, abs=0.1
    )
    assert (
        np.corrcoef(exported.posterior["a"].data.flat, exported.posterior_predictive["births"].data.flat)[
            0, 1
        ]
        > 0.5
    )
    assert torchvbsl.diagnose(
        posterior, pairs, PRIOR, SWAPPED, checks=["posterior_predictive"], progress=False
    ).passed


@pytest.mark.slow
def test_trials_with_conditions_a_choice_and_an_atom():
    def trial(theta, dose):
        response = torch.bernoulli((theta["a"] * dose).sigmoid())
        return {"response": response, "size": Normal(theta["b"] + response, 1.0).sample().clamp_min(0)}

    torch.manual_seed(0)
    doses = torch.tensor([-1.0, 0.5, 2.0]).repeat(10)
    table = pd.DataFrame(trial({"a": torch.full((30,), 0.8), "b": torch.zeros(30)}, doses))
    posterior = fit(
        trial,
        observed=table[["size", "response"]],
        trials=True,
        conditions=doses,
        named=True,
        max_simulations=30_000,
    )
    response, size, grid = (
        torch.tensor(table["response"]),
        torch.tensor(table["size"]),
        torch.linspace(-4, 4, 801),
    )
    of_a = -torch.nn.functional.softplus(-(2 * response - 1) * grid[:, None] * doses)
    noise = Normal(grid[:, None] + response, 1.0)
    of_b = noise.log_prob(size).where(size > 0, noise.cdf(size).log())
    weights = torch.stack([terms.sum(1) - grid**2 / 2 for terms in (of_a, of_b)]).softmax(1)
    mean = weights @ grid
    assert_accurate(posterior, mean, (weights @ grid**2 - mean**2).sqrt())
    assert posterior.predict(trial, 7)["size"].shape == (7, 30) and not warned(posterior, "cannot reproduce")
    assert len(posterior.plot_predictive(trial).axes) == 2
