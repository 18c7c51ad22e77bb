"""Times written as numbers, a series a row, archives, and headers of several rows."""

import gzip
import io
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.cli.data_files import Arrays, Prices, Series, assert_returns, table
from torchvbsl.data.tables import files

RNG = np.random.default_rng(0)
DAYS = list(pd.bdate_range("2023-01-23", periods=20, tz=UTC))
MONTHS = list(pd.date_range("2021-11-30", periods=20, freq="ME", tz=UTC))
CLOSE, OTHER = (100 * np.exp(0.02 * RNG.normal(size=(2, 20)).cumsum(1))).round(2)
RETURNS = np.log(CLOSE[1:] / CLOSE[:-1])
EXCEL = datetime(1899, 12, 30, tzinfo=UTC)
CALENDARS = {
    "unix": [int(day.timestamp()) for day in DAYS],
    "unix, monthly": [int(day.timestamp()) for day in MONTHS],
    "unix, every 5 s": [1674432001 + 5 * n for n in range(20)],
    "milliseconds": [1000 * int(day.timestamp()) - 1 for day in DAYS],
    "nanoseconds": [day.as_unit("ns").value for day in DAYS],
    "YYYYMMDD": [day.strftime("%Y%m%d") for day in DAYS],
    "YYYYMMDDhhmm": [day.strftime("%Y%m%d1630") for day in DAYS],
    "YYYYMM": [day.strftime("%Y%m") for day in MONTHS],
}
SCALES = {
    "Excel": [(day - EXCEL).days for day in DAYS],
    "Excel, monthly": [(day - EXCEL).days for day in MONTHS],
    "Excel, hourly": [round((DAYS[0] + timedelta(hours=n) - EXCEL) / timedelta(1), 5) for n in range(20)],
    "years": range(1995, 2015),
    "quarters": [2000 + n / 4 for n in range(20)],
}


def csv(header, *columns, step=1):
    return (
        header
        + "\n"
        + "".join(",".join(map(str, row)) + "\n" for row in list(zip(*columns, strict=True))[::step])
    )


def assert_close(data, name="close"):
    np.testing.assert_allclose(data[name], RETURNS, atol=1e-14)


@pytest.mark.parametrize("name", [*CALENDARS, *SCALES])
def test_a_time_is_known_by_its_values(read, name):
    times = (CALENDARS | SCALES)[name]
    for content in (csv("<X>,close", times, CLOSE), csv("close,x", CLOSE, times, step=-1)):
        for columns in (None, ["close"]):
            data, _ = read(content, columns=columns)
            assert list(data) == ["close"]
            assert_close(data)


def test_times_beside_dates_and_out_of_order(read):
    data, _ = read(csv("unix,date,close", CALENDARS["unix"], [day.date() for day in DAYS], CLOSE, step=-1))
    assert list(data) == ["close"]
    assert_close(data)
    order = RNG.permutation(20)
    data, notes = read(csv("x,close", np.take(CALENDARS["YYYYMMDD"], order), CLOSE[order]))
    assert_close(data)
    assert "sorted" in notes[-1]


def test_a_counter_is_no_price_and_does_not_say_which_way_time_runs(read):
    content = csv("days_ago,close", range(19, -1, -1), CLOSE)
    data, notes = read(content)
    assert list(data) == ["close"] and "data.order=reversed" in notes[-1]
    assert_close(data)
    assert read(content, columns=["close"], order="file")[1] == []


@pytest.mark.parametrize(
    "values",
    [
        (38000 + 300 * RNG.normal(size=20).cumsum()).round(),
        (1990 + RNG.integers(-2, 3, 20).cumsum()),
        RNG.integers(10**5, 4 * 10**6, 20) * 1000,
        RNG.integers(19_000_000, 21_000_000, 20),
        1_000_000_000 + 18_000_000 * np.arange(20),
        np.arange(1, 21) / 10,
    ],
    ids=["index", "gold", "volume", "eight digits", "population", "grid"],
)
def test_prices_and_measurements_are_not_taken_for_time(read, values):
    data, notes = read(csv("x,close", values, CLOSE, step=-1), Series)
    assert data["x"].tolist() == values[::-1].tolist() and notes == []


@pytest.mark.parametrize(
    ("values", "model"),
    [
        (np.arange(1, 21), Series),
        (np.arange(1800, 1840, 2), Series),
        (1674432000 + RNG.integers(1, 900, 20).cumsum(), Prices),
        (38000 + RNG.integers(50, 900, 20).cumsum(), Prices),
    ],
    ids=["dose", "wavelength", "ticks", "rising index"],
)
def test_a_column_in_doubt_stays_with_a_warning_whose_advice_works(read, values, model):
    content = csv("x,close", values, CLOSE, step=-1)
    data, notes = read(content, model)
    assert list(data) == ["x", "close"] and "data.columns" in notes[0] and "data.order=reversed" in notes[1]
    data, notes = read(content, columns=["close"], order="reversed")
    assert_close(data)
    assert notes == []


def wide(times, labels=("name", "close", "other"), step=1):
    rows = zip(labels, (times, CLOSE, OTHER), strict=True)
    return "".join(",".join(map(str, [label, *list(row)[::step]])) + "\n" for label, row in rows)


@pytest.mark.parametrize(
    "content",
    [
        wide([day.date() for day in DAYS]),
        wide([day.strftime("%d/%m/%Y") for day in DAYS], step=-1),
        wide(CALENDARS["YYYYMMDD"], step=-1),
        "Source,A bank\nUpdated,2024-06-28\n\n"
        + wide(SCALES["years"], ("unit,name", "USD,close", "USD,other"), step=-1).replace("\n", ",\n"),
    ],
    ids=["ISO", "newest first", "YYYYMMDD", "years under a title"],
)
def test_dates_across_the_header(read, content):
    data, notes = read(content)
    assert list(data) == ["close", "other"] and len(notes) == 1 and "data.transpose=false" in notes[0]
    assert_close(data)
    assert_close(read(content, columns=["close"], transpose=True)[0])
    with pytest.raises(ValueError, match=r"'soon'.*'close'.*transposed"):
        read(content.replace(str(CLOSE[3]), "soon"))


def test_a_matrix_is_transposed_only_when_that_is_asked(read):
    content = wide([day.date() for day in DAYS])
    data, notes = read(content, Arrays)
    assert len(data) == 20 and "data.transpose=true" in notes[0]
    assert read(content, Series, columns=["2023-01-23"])[0]["2023-01-23"].tolist() == [CLOSE[0], OTHER[0]]
    assert read(content, Arrays, transpose=False)[1] == []
    assert_close(read(content.split("\n", 1)[1], transpose=True)[0])
    for columns_of_series in (
        "From,2024-01-01,2024-03-01\nRows,6\n" + table(),
        table().replace("USD,JPY", "2024-06,2024-09"),
    ):
        assert [len(series) for series in read(columns_of_series)[0].values()] == [5, 5]


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(frame):
    frame.to_excel(buffer := io.BytesIO(), engine="openpyxl")
    return buffer.getvalue()


def test_an_archive_of_one_table(read):
    book = workbook(pd.read_csv(io.StringIO(table()), index_col=0))
    assert_returns(read(gzip.compress(table(";").encode("utf-16")))[0])
    assert_returns(read(zipped({"rates.dat": table(step=-1)}))[0])
    assert_returns(
        read(zipped({"a/": "", "a/r.xlsx": book, "__MACOSX/a/._r.xlsx": "", "README": "Rates"}))[0]
    )
    with pytest.raises(ValueError, match=r"one table.*'a\.csv', 'b\.csv'"):
        read(zipped({"a.csv": table(), "b.csv": table()}))
    for content in (gzip.compress(table().encode()), zipped({"a.csv": table()}), book):
        with pytest.raises(ValueError, match="damaged"):
            read(content[:-30])


def test_the_size_limit_holds_inside_archives(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    large = b"1\n" * 6000
    for content in (gzip.compress(large), zipped({"a.csv": large}), zipped({"a.xlsx": zipped({"x": large})})):
        with pytest.raises(ValueError, match="unpacked, over the limit"):
            read(content)


def tickers(swapped=False, named=True):
    columns = pd.MultiIndex.from_product(
        [["Adj Close", "Open"], ["AAPL", "7203.T"]], names=["Price", "Ticker"]
    )
    index = pd.DatetimeIndex([day.date() for day in DAYS], name="Date" if named else None)
    frame = pd.DataFrame(np.column_stack([CLOSE, OTHER, OTHER + 1, OTHER + 2]), index, columns)
    return frame.swaplevel(axis=1).iloc[:, [0, 2, 1, 3]] if swapped else frame


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, workbook], ids=["csv", "merged cells"])
@pytest.mark.parametrize("keys", [{}, {"swapped": True}, {"named": False}], ids=str)
def test_a_header_of_several_rows(read, save, keys):
    content = save(tickers(**keys))
    for name in ("Adj Close AAPL", "aapl/adj close", "Adj Close_AAPL", "column_2"):
        data, notes = read(content, columns=[name])
        assert len(data) == 1 and notes == []
        assert_close(data, *data)
    data, _ = read(content, columns=["Adj Close"])
    assert list(data) == (
        ["AAPL_Adj Close", "7203.T_Adj Close"]
        if "swapped" in keys
        else ["Adj Close_AAPL", "Adj Close_7203.T"]
    )
    assert_close(data, next(iter(data)))
    assert len(read(content)[0]) == 4


def test_one_ticker_or_one_field_keeps_its_plain_names(read):
    assert list(read(tickers().iloc[:, [0, 2]].to_csv())[0]) == ["Adj Close", "Open"]
    assert list(read(tickers().iloc[:, :2].to_csv())[0]) == ["AAPL", "7203.T"]
    assert_close(read(tickers().iloc[:, :2].to_csv(), columns=["Adj Close AAPL"])[0], "Adj Close_AAPL")


def test_a_column_that_a_guess_removes_is_named_with_the_key_that_keeps_it(read):
    content = csv("time,status", [1.5, 2.25, 7.0, 9.5], [1, 0, 1, 1])
    data, notes = read(content, Arrays)
    assert list(data) == ["status"] and "'time'" in notes[0] and "data.columns" in notes[0]
    assert list(read(content, Arrays, columns=["time", "status"])[0]) == ["time", "status"]


def test_closing_lines_that_look_like_totals_can_be_kept(read):
    content = csv("name,y", ["Ann", "Bo", "Max"], [1.5, 2.5, 3.5])
    data, notes = read(content, Arrays)
    assert data["y"].tolist() == [1.5, 2.5] and "data.footer=0" in notes[0]
    assert read(content, Arrays, footer=0)[0]["y"].tolist() == [1.5, 2.5, 3.5]
    assert read(content, Arrays, group="name", only="Max")[0]["y"].tolist() == [3.5]
    assert read(content + "Max,4.5\n", Arrays)[0]["y"].tolist() == [1.5, 2.5, 3.5, 4.5]
