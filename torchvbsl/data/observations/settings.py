"""The keys under `data`. They are kept apart from the readers, which load pandas."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol

from numpy.typing import NDArray

Data = dict[str, NDArray[Any]]
"""Observations by name: a table's columns, in order, or the arrays of an `.npz` file."""


class DataNeeds(Protocol):
    """What a model asks of its data file. `ModelSettings` explains each attribute."""

    data_format: ClassVar[Literal["series", "grid", "arrays"]]
    default_kind: ClassVar[Literal["prices", "values"]]
    bundled_data: ClassVar[Path | None]
    bundled_columns: ClassVar[tuple[str, ...] | None]


@dataclass
class DataSettings:
    """Which data file to read, and how. Most keys that are None are worked out from the file."""

    path: str | None = None
    columns: Any = None  # This is a list of names, or one name.
    kind: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    footer: int | None = None  # This many closing lines are left out.
    transpose: bool | None = None  # True means that each row is a series.
    day_first: bool | None = None
    order: str = "dates"
    gaps: Any = None  # These are further spellings of a missing value: a list, or just one.
    keep_gaps: bool = False
    group: str | None = None  # This column's values split the table into data sets.
    only: str | None = None  # Only the rows with this value of `group` are read.

    def __post_init__(self) -> None:
        self.columns, self.gaps = _as_words(self.columns), _as_words(self.gaps)
        if self.columns == []:
            raise ValueError("data.columns is empty. Name at least one column, or leave the key out.")
        marks = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
        self.decimal = self.decimal and marks.get(self.decimal, self.decimal)
        self.separator = self.separator and marks.get(self.separator, self.separator)
        if self.only is not None and self.group is None:
            raise ValueError("data.only names a value of the column data.group, which is not set.")
        if self.kind not in (None, "prices", "values"):
            raise ValueError(f"data.kind must be prices or values, not {self.kind!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"data.decimal must be point or comma, not {self.decimal!r}.")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError("data.separator must be comma, semicolon, tab, space or one character.")
        if self.order not in ("dates", "file", "reversed"):
            raise ValueError(f"data.order must be dates, file or reversed, not {self.order!r}.")
        if self.footer is not None and self.footer < 0:
            raise ValueError("data.footer must be the number of closing lines to leave out, or 0 for none.")
        if self.header is not None and self.header < 0:
            raise ValueError("data.header must be the header's line, counted from 1, or 0 if there is none.")


def _as_words(value: Any) -> list[str] | None:
    if value is None:
        return None
    return [str(word) for word in (value if isinstance(value, list | tuple) else [value])]
