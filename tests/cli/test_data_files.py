"""A file as people save it gives the clean file's numbers, or a message that names the cause."""

import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli.data_files import DAYS, JPY, USD, Arrays, Grid, Prices, Series, assert_returns, german, table
from torchvbsl.data.observations.reading import read_data
from torchvbsl.data.observations.settings import DataSettings
from torchvbsl.data.tables.files import MAX_BYTES

SAME = {
    "clean": table(),
    "tabs": table("\t"),
    "spaces": table("  "),
    "semicolons": table(";"),
    "decimal commas": table(";", "%d.%m.%Y", german),
    "quoted thousands": table(number=lambda value: f'"{value:,}"'),
    "byte order mark": "\ufeff" + table().replace("\n", "\r\n"),
    "utf-16": table("\t").encode("utf-16"),
    "windows title": ("Cours de clôture, 2024\n\n" + table()).encode("cp1252"),
    "details above": "Exported,2024-03-01\nRows,6\n\n" + table(),
    "blank rows": table().replace("\n", "\n\n,,\n"),
    "trailing separator": table().replace("\n", ",\n"),
    "sep line": "sep=;\n" + table(";"),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(table().splitlines())),
    "text column": table().replace("\n", ",ok\n"),
    **{
        f"newest first, {day}": table(";", day, step=-1)
        for day in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d %H:%M")
    },
}


@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_same_returns(read, name):
    data, notes = read(SAME[name])
    assert_returns(data)
    assert notes == []


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (table() + "Total,5.03,6605.5\nSource: a bank\n", "line 8"),
        (table().replace("JPY\n", "JPY\n,(dollar),(yen)\n"), "line 2"),
        (table() + "2024-02-05,ND,1100.0\n2024-02-06,,\n2024-02-07,0.8,NA\n", "Skipped 3 of 9 rows"),
        ("".join(table().splitlines(True)[n] for n in (0, 3, 1, 2, 6, 4, 5)), "sorted"),
    ],
)
def test_what_is_left_out_or_moved_is_reported(read, content, note):
    data, notes = read(content)
    assert_returns(data)
    assert len(notes) == 1 and note in notes[0]


def test_columns_are_chosen_in_any_case_and_keep_the_order_asked(read):
    assert list(read(table(), columns=["jpy", "Usd"])[0]) == ["JPY", "USD"]
    assert_returns(read(table().lower(), columns=["USD", "JPY"])[0])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (table(), {"columns": ["GBP"]}, "no column 'GBP'.*'date', 'USD', 'JPY'"),
        (table(), {"columns": ["usd", "USD"]}, "twice"),
        (table(step=-1).replace("0.8455", "0"), {}, "line 3, column 'USD'.*data.kind=values"),
        (table().replace("0.8287", "about 0.8287"), {}, "line 2, column 'USD'"),
        (table().replace("0.8512", "inf"), {}, "line 7"),
        (table().replace("0.8394", "0,8394"), {}, "Line 4 has 4 cells"),
        (table(number=lambda value: str(value).replace(".", ",")), {}, "decimal marks"),
        (table().replace("2024-01-31", "2024-01-30"), {}, "Lines 3 and 4 have the same date"),
        (table().replace("2024-01-31", "soon"), {}, "'soon' on line 4"),
        (table().replace("0.8394", '"0.8394'), {}, "Line 4.*quotes"),
        (table().replace("JPY", "USD"), {}, "share a name"),
        ("y\n#DIV/0!\n1.5\n2.5\n3.5\n", {}, "line 2"),
        ("date,USD\n", {}, "no rows of numbers"),
        ("", {}, "empty"),
        (b"\x89PNG\0\0", {}, "not a text table"),
        (table(), {"kind": "returns"}, "prices or values"),
    ],
)
def test_refusals_name_the_cause(read, content, keys, message):
    with pytest.raises(ValueError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("content", "key", "outcomes"),
    [
        ("a;b\n1,234;1\n2,500;1\n", "decimal", {"comma": [1.234, 2.5], "point": [1234, 2500]}),
        ("a;b\n1.234;1\n2.500;1\n", "decimal", {"comma": [1234, 2500], "point": [1.234, 2.5]}),
        ("12,5\n13,25\n", "decimal", {"comma": [12.5, 13.25], "point": [12, 13]}),
        ("day,a\n01/02/2024,1\n02/01/2024,2\n", "day_first", {True: [2, 1], False: [1, 2]}),
        ("0\n0.5\n1.5\n", "header", {1: [0.5, 1.5], 0: [0, 0.5, 1.5]}),
        ("date,a\n2 juin 2024,2\n1 juin 2024,1\n", "order", {"file": [2, 1], "reversed": [1, 2]}),
    ],
)
def test_ambiguity_is_refused_until_its_key_settles_it(read, content, key, outcomes):
    with pytest.raises(ValueError, match=f"data.{key}="):
        read(content, Series)
    for value, expected in outcomes.items():
        assert next(iter(read(content, Series, **{key: value})[0].values())).tolist() == expected


def test_a_named_column_may_have_decimal_commas(read):
    assert read("y\n0,5\n-1,25\n3\n", Series)[0]["y"].tolist() == [0.5, -1.25, 3]


def test_further_gap_words(read):
    data, notes = read("y\n1.5\nclosed\n-999.0\n2.5\n", Series, gaps=["CLOSED", -999])
    assert data["y"].tolist() == [1.5, 2.5]
    assert "2 of 4" in notes[0]


def test_a_grid_keeps_its_gaps_and_its_empty_rows(read):
    data, notes = read("a,b,c\n1.5,2,\n,,\n\n,4,\n5,NA,\n", Grid)
    nan = np.nan
    np.testing.assert_array_equal(list(data.values()), [[1.5, nan, nan, 5], [2, nan, 4, nan], [nan] * 4])
    assert "8 of 12" in notes[0]


def test_workbooks(tmp_path):
    workbook, path = openpyxl.Workbook(), tmp_path / "rates.xlsx"
    workbook.active.append(["About these rates"])
    rates = workbook.create_sheet("Rates")
    for row in [["Title"], [], ["date", "USD", "JPY"], *list(zip(DAYS, USD, JPY, strict=True))[::-1]]:
        rates.append(row)
    workbook.save(path)
    assert_returns(read_data(DataSettings(str(path)), Prices())[0])
    workbook.copy_worksheet(rates)
    workbook.save(path)
    with pytest.raises(ValueError, match=r"data\.sheet.*'Rates Copy'"):
        read_data(DataSettings(str(path)), Prices())
    assert_returns(read_data(DataSettings(str(path), sheet="rates"), Prices())[0])


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "rates.npz", USD=USD, JPY=JPY)
    assert_returns(read_data(DataSettings(str(tmp_path / "rates.npz")), Prices())[0])
    cube = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    np.save(tmp_path / "cube.npy", cube)
    np.testing.assert_array_equal(
        read_data(DataSettings(str(tmp_path / "cube.npy")), Arrays())[0]["values"], cube
    )
    with pytest.raises(ValueError, match="shapes"):
        read_data(DataSettings(str(tmp_path / "cube.npy")), Series())
    np.savez(tmp_path / "objects.npz", x=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="pickled"):
        read_data(DataSettings(str(tmp_path / "objects.npz")), Arrays())


def test_size_limit_counts_unpacked_bytes_too(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "packed.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(tmp_path / "large.csv", "x.npy")
    for name in ("large.csv", "packed.npz"):
        with pytest.raises(ValueError, match="limit of 256 MB"):
            read_data(DataSettings(str(tmp_path / name)), Series())


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    rows=st.lists(st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=3), min_size=1, max_size=8),
    width=st.integers(1, 3),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, width, dialect):
    separator, mark = dialect
    values = np.array([*rows, [0.5] * 3])[:, :width]  # the last row shows the decimal mark
    lines = [["a", "b", "c"][:width], *([repr(x).replace(".", mark) for x in row] for row in values.tolist())]
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text("\n".join(separator.join(line) for line in lines))
    data, notes = read_data(DataSettings(str(path)), Series())
    np.testing.assert_array_equal(np.column_stack(list(data.values())), values)
    assert notes == []
