"""A text file or a workbook as rows of cells, each row with its line number."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from bs4 import UnicodeDammit

from torchvbsl.data.tables.cells import holds_number, look, shown
from torchvbsl.data.tables.errors import TableError
from torchvbsl.data.tables.files import ZIP, read_content

Row = tuple[str, ...]
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
"""The encodings to try, in order. The last reads any bytes, and digits are the same in such code pages."""
_ONE_COLUMN = "\x1f"  # No table holds this separator, so each line stays one cell.


@dataclass
class TextRows:
    """Each row's cells and first line, and the separator of a text file."""

    cells: list[Row]
    lines: list[int]
    separator: str | None = None


def read_rows(
    path: Path,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> TextRows:
    """The rows of a text table or an `.xlsx` workbook, packed or not. Options left at None are inferred."""
    content = read_content(path)
    if content.startswith(ZIP):
        return _read_workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise ValueError("data.sheet is set, but this is not a workbook. Leave the key out.")
    return _split(_decode(content, encoding), separator, decimal)


def _decode(content: bytes, encoding: str | None) -> str:
    """Decodes the bytes in `encoding`, or else by their byte order mark, as UTF-8, or as Windows-1252."""
    try:
        text = (
            content.decode(encoding)
            if encoding
            else UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""
        )
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"The file cannot be read as {encoding}: {error}. Check data.encoding.") from error
    if "\0" in text:
        raise TableError("This is not a text table.", "Save it as CSV or .xlsx, or set data.encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, separator: str | None, decimal: str | None) -> TextRows:
    announced = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = separator or (announced[1] if announced else _find_separator(text, decimal))
    reader = _reader(io.StringIO(text, newline=None), separator, strict=True)
    rows, line = TextRows([], [], separator), 1
    try:
        for cells in reader:
            rows.cells.append(tuple(cells))  # The garbage collector soon stops visiting tuples, unlike lists.
            rows.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be split into cells ({error}). Check its quotes.") from error
    if announced:
        rows.cells[0] = ()
    return rows


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip().removeprefix("#").strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(text: str, decimal: str | None) -> str:
    """The separator that splits most lines and leaves the most text in cells that are numbers or dates."""
    # csv.Sniffer is not used, since it sometimes picks the wrong separator for files as people save them.
    lines = list(islice(filter(str.strip, io.StringIO(text[:500_000], newline=None)), 200))
    body = [line[:20_000] for line in lines[len(lines) // 2 :]]

    def score(separator: str) -> int:
        rows = list(_reader(body, separator))
        if separator != _ONE_COLUMN and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return -1
        found = sum(len(cell.strip()) for row in rows for cell in row if look(cell) in ("number", "date"))
        if separator == " " and any(look(cell) == "text" for row in rows for cell in row[1:]):
            return -1  # Text such as "0.5 kg" is one cell.
        return found

    best = max("\t;|, ", key=score)
    if score(best) <= 0:
        return max("\t;|,", key=score) if max(map(score, "\t;|,")) == 0 else _ONE_COLUMN
    if best in ", " and all(holds_number(line) or look(line) == "gap" for line in body[:-1] or body):
        return _one_column_or_two(lines, best, decimal)
    return best


def _one_column_or_two(lines: list[str], separator: str, decimal: str | None) -> str:
    """The separator for lines such as `12,5`, which are one number or two. Any header tells which."""
    first = next(index for index, line in enumerate(lines) if holds_number(line) or index == len(lines) - 1)
    if first > 0:
        return separator if len(next(_reader([lines[first - 1]], separator))) > 1 else _ONE_COLUMN
    if separator == " " or decimal == "." or lines[0].count(",") > 1 or "." in lines[0]:
        return separator
    if decimal == ",":
        return _ONE_COLUMN
    raise TableError(
        f"{shown(lines[0])} may be one number or two.",
        "Set data.decimal=comma for one, or data.decimal=point.",
    )


def _read_workbook(content: bytes, name: str | None) -> TextRows:
    import openpyxl

    try:
        # The warnings concern styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            cells = list(_sheet_rows(_choose_sheet(workbook.worksheets, name)))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError("This is not a readable .xlsx workbook. Save it again as .xlsx or CSV.") from error
    return TextRows(cells, list(range(1, len(cells) + 1)))


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    titles = ", ".join(shown(sheet.title) for sheet in sheets)
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == name.strip().casefold():
                return sheet
        raise ValueError(f"There is no sheet {shown(name)}. The sheets are {titles}.")

    def has_table(sheet: Any) -> bool:
        return sum(any(map(holds_number, row)) for row in islice(_sheet_rows(sheet), 200)) > 1

    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and has_table(sheet)]
    if len(tables) > 1:
        raise TableError("Several sheets hold numbers.", f"Set data.sheet to one of {titles}.")
    return (tables or sheets)[0]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    for values in sheet.iter_rows(values_only=True):
        yield tuple(map(_cell_text, values)) or ("", "")


def _cell_text(value: Any) -> str:
    text = "" if value is None else str(value)
    # A stored 1.234 becomes 1.2340, so that its point cannot be taken to group thousands.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
