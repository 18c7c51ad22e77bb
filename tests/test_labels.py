"""Where both sides carry labels, they are matched by label or refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from tests.small_problems import assert_accurate, fit, noisy, warned
from torchvbsl import Simulations, per_dataset, per_draw
from torchvbsl.data.forms import Form
from torchvbsl.data.labels import in_observed_order, stored_order

X = np.linspace(-1, 1, 5)
KEYS = {"date": pd.date_range("2020-01-01", periods=5), "site": list("vwxyz")}
SLOPE = 1.5 * 10 / 11, 11**-0.5  # The noise has sd 0.5, and X's squares sum to 2.5.


@pytest.mark.parametrize(
    "index", [range, np.arange, lambda a, b: pd.to_datetime(list(map(str, range(a, b))))]
)
def test_other_years_are_refused(index):
    simulator = per_draw(lambda theta, rng: pd.Series(rng.normal(theta[0], 1, 11), index(1990, 2001)))
    with pytest.raises(ValueError, match=r"have .*2005.*matched by their index"):
        fit(simulator, Normal(0.0, 1.0), pd.Series(np.zeros(11), index(2005, 2016)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "summary"),
    [("date", None), ("site", None), ("site", per_dataset(lambda d: d["y"].to_numpy() @ X))],
)
def test_rows_are_matched_by_a_column_of_labels(key, summary):
    def line(theta, rng):
        return pd.DataFrame({key: KEYS[key], "y": rng.normal(theta[0] * X, 0.5)})

    observed = pd.DataFrame({key: KEYS[key][::-1], "y": 1.5 * X[::-1]})
    assert_accurate(fit(per_draw(line), Normal(0.0, 1.0), observed, summary=summary), *SLOPE)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(5)))
def test_any_order_and_any_place_of_the_labels_give_the_same_numbers(order):
    table = pd.DataFrame({"date": KEYS["date"], "y": X})
    shuffled = table.iloc[list(order)].reset_index(drop=True)
    as_text = shuffled.assign(date=shuffled["date"].astype(str))
    for observed in (table, table.set_index("date"), table.set_index("date")["y"], table.to_dict("list")):
        for simulated in (shuffled, as_text, shuffled.set_index("date"), shuffled.to_dict("list")):
            assert Form(observed).numbers(simulated).flatten().tolist() == X.tolist()


def test_repeated_labels_keep_their_order_and_fractions_may_be_rounded():
    observed = pd.DataFrame({"site": list("aabb"), "y": np.zeros(4)})
    found = Form(observed).numbers(pd.DataFrame({"site": list("baba"), "y": [1.0, 2, 3, 4]}))
    assert found.flatten().tolist() == [2, 4, 1, 3]
    simulated = pd.Series([1.0, 2, 3, 4], 0.1 * np.arange(4))
    assert Form(pd.Series([0.0, 0.0], [0.3, 0.1])).numbers(simulated).tolist() == [4, 2]


def test_columns_that_share_no_name_are_refused():
    with pytest.raises(ValueError, match="simulator returns"):
        Form(pd.DataFrame({"u": X, "v": X})).numbers(pd.DataFrame({"p": X, "q": X}))


def test_conditions_follow_the_observed_rows():
    table = pd.DataFrame({"dose": X, "y": X}, index=KEYS["site"])
    assert in_observed_order(table["dose"], table["y"][::-1], "conditions").tolist() == X[::-1].tolist()
    with pytest.raises(ValueError, match="different indexes"):
        fit(observed=table["y"], trials=True, conditions=table["dose"].rename(str.upper).add_prefix("_"))


@pytest.fixture(scope="module")
def rows():
    torch.manual_seed(0)
    theta = torch.randn(8000, 2)
    return pd.DataFrame(torch.cat([theta, noisy(theta)], 1).double().numpy(), columns=list("abuv"))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["table", "wider table", "frames", "fit"])
def test_stored_columns_are_matched_by_name(source, rows, tmp_path):
    store = tmp_path / "rows.csv" if "table" in source else Simulations()
    if source == "frames":
        store.add(rows[["a", "b"]][:4000], rows[["u", "v"]][:4000])
        store.add(rows[["a", "b"]][4000:], rows[["v", "u"]][4000:])
    elif source == "fit":
        fit(
            lambda t: dict(zip("uv", noisy(t).T, strict=True)),
            observed={"u": 0.4, "v": -0.3},
            simulations=store,
        )
    else:
        (rows if source == "table" else rows.assign(w=1.0)).to_csv(store, index=False)
    posterior = fit(None, observed={"v": -0.3, "u": 0.4}, simulations=store)
    assert_accurate(posterior)
    assert warned(posterior, "Left out w") == (source == "wider table")
    with pytest.raises(ValueError, match="have 'p'"):
        fit(None, observed={"p": -0.3, "q": 0.4}, simulations=store)


@pytest.mark.parametrize(
    ("labels", "columns", "order"),
    [
        (["u[0]", "v[0]"], ["V", "U"], [1, 0]),
        (["y[0]", "y[1]", "z"], ["z", "y_1", "y_2"], [1, 2, 0]),
        (["count[b]", "count[a]"], ["a", "b"], [1, 0]),
        (["", "size", "choice"], ["choice", "dose", "size"], [1, 2, 0]),
        (["y[0]", "y[1]"], ["day_3", "day_6"], None),
        (["u", "v"], ["x_0", "x_1"], None),
        (["x1", "x2"], ["x2", "x1"], [1, 0]),
        (["R", "r"], ["r", "R", "w"], [1, 0]),
        (["y[0]", "y[1]", "y[2]", "y2"], ["y_1", "y_10", "y_2", "y2"], [0, 2, 1, 3]),
        (["y[2020-01-02 00:00:00]", "y[2020-01-01 00:00:00]"], ["2020-01-01", "2020-01-02"], [1, 0]),
    ],
)
def test_columns_as_people_name_them(labels, columns, order):
    assert stored_order(labels, columns, "the table") == order


@pytest.mark.parametrize(
    ("labels", "columns"), [(["a[mon]", "b[mon]"], ["mon", "tue"]), (["y[0]", "y[5]"], ["y_5", "y_20"])]
)
def test_no_column_serves_twice_or_for_another_time(labels, columns):
    with pytest.raises(ValueError, match="same names"):
        stored_order(labels, columns, "the table")


def test_a_column_of_labels_outranks_the_index_and_a_text_result_is_named():
    observed = pd.DataFrame({"date": KEYS["date"], "y": X}, index=range(100, 105))
    assert Form(observed).numbers(observed.set_axis(range(104, 99, -1))).flatten().tolist() == X.tolist()
    with pytest.raises(ValueError, match="code it as numbers"):
        Form(pd.DataFrame({"side": list("llrrr"), "y": X})).numbers(
            pd.DataFrame({"side": list("lllrr"), "y": X})
        )
