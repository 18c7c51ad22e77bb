"""Stored simulations and reference draws are read as a data file is."""

import numpy as np
import pandas as pd
import pytest

from torchvbsl.checks.reference import Reference
from torchvbsl.simulation.stores.tables import read_table

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(25, 5)).round(9), columns=["a", "b", 0, 1, 2])
SAVERS = {
    "semicolons.csv": lambda path: TABLE.to_csv(path, sep=";", decimal=","),
    "unicode.csv": lambda path: TABLE.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "titled.csv": lambda path: path.write_bytes(f"Résultats\n\n{TABLE.to_csv()}".encode("cp1252")),
    "capitals.csv": TABLE.rename(columns={"a": "A", "b": "B"}).to_csv,
    "packed.csv.gz": TABLE.to_csv,
    "packed.zip": TABLE.to_csv,
    "book.xlsx": TABLE.to_excel,
}


@pytest.mark.parametrize("name", SAVERS)
def test_both_give_the_saved_numbers(name, tmp_path):
    SAVERS[name](tmp_path / name)
    theta, data, columns, *_ = read_table(tmp_path / name, ["b", "a"])
    assert (
        theta.tolist()
        == Reference(tmp_path / name, ["b", "a"]).draws.tolist()
        == TABLE[["b", "a"]].values.tolist()
    )
    assert data.tolist() == TABLE[[0, 1, 2]].values.tolist() and columns == ["0", "1", "2"]


def test_draws_without_a_header_lose_no_row(tmp_path):
    np.savetxt(tmp_path / "draws.txt", TABLE[["a", "b"]])
    assert Reference(tmp_path / "draws.txt", ["a", "b"]).draws.tolist() == TABLE[["a", "b"]].values.tolist()


def test_failures_truth_values_and_a_table_with_no_rows_yet(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,y,z\n0.5,,\n1.5,Inf,TRUE\n2.5,3,False\n")
    np.testing.assert_array_equal(read_table(path, ["a"])[1], [[np.nan, np.nan], [np.inf, 1], [3, 0]])
    path.write_text("a,y,z\n")
    assert read_table(path, ["a"])[1].shape == (0, 2)


def test_messages_name_the_cause_and_no_key_of_a_data_file(tmp_path):
    path = tmp_path / "rows.csv"
    for content, cause in {
        "a;y\n1,234;1\n2,500;2\n": "'1,234' on line 2",
        "a,y\n1,2\n2,x\n3,4\n": "line 3",
    }.items():
        path.write_text(content)
        with pytest.raises(ValueError, match=cause) as caught:
            read_table(path, ["a"])
        assert "data." not in str(caught.value)
    path.write_text("a,y\n1,2\n2,3\nTotal,5\n")
    with pytest.warns(UserWarning, match="line 4"):
        assert read_table(path, ["a"])[1].tolist() == [[2], [3]]
