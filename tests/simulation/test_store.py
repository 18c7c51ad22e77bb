"""`Simulations` by itself: its files, its refusals, and tables as people save them."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchvbsl import Simulations

THETA = torch.tensor([[0.1, 2.0], [-0.25, 3.5], [1e-7, 4.0]], dtype=torch.float64)
DATA = torch.tensor([[1.5, 2.0], [float("nan"), 4.0], [5.0, -6.25]], dtype=torch.float64)
TABLE = pd.DataFrame({"y1": DATA[:, 0], "b": THETA[:, 1], "y2": DATA[:, 1], "a": THETA[:, 0]})


def assert_same(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=0, equal_nan=True)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=4), st.lists(st.integers(1, 3), max_size=3))
def test_rows_come_back_as_they_were_added(sizes, shape):
    store, blocks = Simulations(), [(torch.randn(n, 2).double(), torch.randn(n, *shape)) for n in [1, *sizes]]
    for theta, data in blocks:
        store.add(theta, data)
    assert len(store) == 1 + sum(sizes)
    assert_same(store.theta, torch.cat([theta for theta, _ in blocks]))
    assert_same(store.data, torch.cat([data for _, data in blocks]))


def test_pandas_reads_the_folder_alone(tmp_path):
    Simulations(tmp_path).add(TABLE[["a", "b"]], DATA)
    Simulations(tmp_path).add(TABLE[["b", "a"]], DATA)
    table = pd.read_parquet(tmp_path)
    assert_same(torch.tensor(table[["a", "b"]].to_numpy()), THETA.repeat(2, 1))
    assert_same(torch.tensor(np.stack(table["data"])), DATA.repeat(2, 1))
    assert list(Simulations(tmp_path).to_pandas()) == ["a", "b", "x_0", "x_1"]


def test_writers_that_share_a_folder_lose_nothing(tmp_path):
    def write(number):
        store = Simulations(tmp_path)
        for row in range(10):
            store.add([[number, row]], [[10 * number + row]])

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, range(4)))
    store = Simulations(tmp_path)
    assert store.data.flatten().sort().values.tolist() == list(range(40))
    assert_same(store.theta @ torch.tensor([10.0, 1.0]).double(), store.data[:, 0])


@pytest.mark.parametrize(
    ("theta", "data", "message"),
    [
        (THETA, torch.zeros(3, 5), r"shape \(2,\), but these have shape \(5,\)"),
        (THETA, DATA[:2], "one row for each simulation"),
        (TABLE[["a", "y2"]], DATA, "holds the parameters a, b, but these are a, y2"),
        (THETA / 0, DATA, "Row 0 of theta is not finite"),
    ],
)
def test_rows_that_do_not_belong_are_refused(theta, data, message):
    store = Simulations()
    store.add(THETA, DATA, ["a", "b"])
    with pytest.raises(ValueError, match=message):
        store.add(theta, data)
    assert len(store) == 3


SAVERS = {
    "plain.csv": lambda path: TABLE.to_csv(path, index=False),
    "indexed.csv": TABLE.to_csv,
    "excel.csv": lambda path: TABLE.to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "r.csv": lambda path: TABLE.to_csv(path, na_rep="NA", quoting=2),
    "tabs.tsv": lambda path: TABLE.to_csv(path, sep="\t", index=False),
    "table.parquet": TABLE.to_parquet,
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_table_is_matched_by_name(name, tmp_path):
    SAVERS[name](tmp_path / name)
    store = Simulations()
    assert store.add_table(tmp_path / name, ["a", "b"]) == 3
    assert_same(store.theta, THETA)
    assert_same(store.data, DATA)


def test_tables_with_their_columns_in_another_order_agree(tmp_path):
    store = Simulations(tmp_path / "store")
    for name, table in {"first.csv": TABLE, "second.csv": TABLE[["a", "y2", "y1", "b"]]}.items():
        table.to_csv(tmp_path / name, index=False)
        store.add_table(tmp_path / name, ["a", "b"])
    assert_same(store.data, DATA.repeat(2, 1))


def test_a_table_that_grows_adds_only_its_new_rows(tmp_path):
    store, path = Simulations(), tmp_path / "rows.csv"
    TABLE[:2].to_csv(path)
    assert [store.add_table(path, ["a", "b"]), store.add_table(path)] == [2, 0]
    TABLE.to_csv(path)
    assert store.add_table(path) == 1
    assert_same(store.data, DATA)


def test_damage_and_later_versions_are_named(tmp_path):
    Simulations(tmp_path).add(torch.randn(2000, 2), torch.randn(2000, 8))
    (file,) = tmp_path.glob("*.parquet")
    content = bytearray(file.read_bytes())
    content[50_000:54_096] = bytes(4096)
    file.write_bytes(content)
    with pytest.raises(ValueError, match=f"damaged file, {file.name}"):
        _ = Simulations(tmp_path).data
    facts = tmp_path / "_store.json"
    facts.write_text(json.dumps(json.loads(facts.read_text()) | {"version": 99}))
    with pytest.raises(ValueError, match="Upgrade torchvbsl"):
        Simulations(tmp_path)
