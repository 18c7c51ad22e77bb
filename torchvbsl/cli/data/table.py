"""Finding the table among a file's rows: its header, its body and what each column holds."""

import re
from collections import Counter
from dataclasses import dataclass

from torchvbsl.cli.data.cells import Look, holds_number, look, shown
from torchvbsl.cli.data.rows import Row, Rows

_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|count|min|max)\b.{0,20}", re.I
)


@dataclass
class Table:
    names: list[str]
    """As in the header; empty for a column without a name."""
    looks: list[Look]
    rows: list[Row]
    lines: list[int]

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def label(self, index: int) -> str:
        return self.names[index] or f"column_{index + 1}"

    def part(self, places: list[int], without: int) -> "Table":
        """The rows at those places, without one column."""
        before, after = slice(without), slice(without + 1, None)
        rows = [self.rows[place][before] + self.rows[place][after] for place in places]
        names, looks = self.names[before] + self.names[after], self.looks[before] + self.looks[after]
        return Table(names, looks, rows, [self.lines[place] for place in places])


def find_table(
    rows: Rows,
    header: int | None,
    wanted: list[str],
    gaps: frozenset[str],
    keep_empty: bool,
    notes: list[str],
) -> Table:
    """`header` is a line number, 0 for none, or None to look for it, with the names in `wanted` as a clue."""
    filled = [index for index, row in enumerate(rows.cells) if "".join(row).strip() and row[0][:3] != "```"]
    if not filled:
        raise ValueError("The file is empty.")
    shape = _Shape([rows.cells[index] for index in filled], gaps)
    first = next((index for index in filled if shape.is_data(rows.cells[index])), None)
    if first is None:
        raise ValueError("The file holds no rows of numbers. If it should, check data.separator.")
    if header is None:
        top = _find_header(
            rows, [index for index in filled[:500] if index < first], first, shape, wanted, notes
        )
    elif header and header not in rows.lines:
        raise ValueError(f"data.header is {header}, but the file has no such line.")
    else:
        top = rows.lines.index(header) if header else None

    start = first if top is None else top + 1
    last = next(
        index for index in reversed(filled) if index <= first or not shape.is_footer(rows.cells[index])
    )
    skipped = [
        index for index in filled[:500] if start <= index < first and shape.is_remark(rows.cells[index])
    ]
    start = max([start, *(index + 1 for index in skipped)])
    skipped += [index for index in filled if index > last]
    if skipped:
        text = shown(" ".join(rows.cells[skipped[0]]))
        others = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(f"Left out line {rows.lines[skipped[0]]} ({text}){others}, as not part of the table.")

    if len(shape.looks) == 1:  # here a blank line is an empty cell
        body = list(range(next((index for index in filled if index >= start), start), last + 1))
    elif keep_empty:  # a row of bare separators is a row of gaps, and a blank line is nothing
        body = sorted({*filled, *(index for index, row in enumerate(rows.cells) if len(row) > 1)})
    else:
        body = filled
    body = [index for index in body if start <= index <= last]
    names = _names(rows.cells[top], shape) if top is not None else [""] * len(shape.looks)
    looks: list[Look] = [shape.looks[i] if i < len(shape.looks) else "gap" for i in range(len(names))]
    table = Table(names, looks, [rows.cells[index] for index in body], [rows.lines[index] for index in body])
    _check_widths(table, rows.separator, notes)
    return table


class _Shape:
    """What the columns hold, judged from a sample of the rows, and so which rows are data."""

    def __init__(self, rows: list[Row], gaps: frozenset[str]) -> None:
        self.gaps = gaps
        sample = rows[:: max(1, len(rows) // 200)]
        sample = [row for row in sample if any(holds_number(cell, gaps) for cell in row)] or sample
        widths = Counter(map(len, sample))
        width = max(width for width, count in widths.items() if 3 * count >= max(widths.values()))
        self.looks = [self._column_look([row[i] for row in sample if i < len(row)]) for i in range(width)]

    def _column_look(self, cells: list[str]) -> Look:
        counts = Counter(
            "number" if holds_number(cell, self.gaps) else look(cell, self.gaps) for cell in cells
        )
        kinds: tuple[Look, ...] = ("number", "date", "text")
        commonest = max(kinds, key=counts.__getitem__)
        return commonest if counts[commonest] else "gap"

    def cells(self, row: Row, kind: Look) -> list[str]:
        return [cell for cell, column in zip(row, self.looks, strict=False) if column == kind]

    def is_data(self, row: Row) -> bool:
        if row[0].lstrip().startswith("# "):
            return False
        values = [look(cell, self.gaps) for cell in self.cells(row, "number")]
        dates = [look(cell, self.gaps) for cell in self.cells(row, "date")]
        if "date" in dates:
            return "number" in values or (len(row) >= len(self.looks) and "text" not in values)
        if "text" in dates:
            return False
        return values.count("number") > values.count("text") and len(row) * 2 > len(self.looks)

    def is_remark(self, row: Row) -> bool:
        """Words with no measurement among them, such as units or a source."""
        if any(look(cell) == "date" for cell in self.cells(row, "date")):
            return False
        values = self.cells(row, "number") + self.cells(row, "date")
        if all(set(cell.strip()) == {"-"} for cell in row):  # a rule, or "no unit"
            return len(row) > 0
        has_words = any(look(cell, self.gaps) in ("text", "date") for cell in values)
        return has_words and not any(holds_number(cell, self.gaps) for cell in values)

    def is_footer(self, row: Row) -> bool:
        labels = [*self.cells(row, "date"), *row[:1]]
        return self.is_remark(row) or any(_TOTAL.fullmatch(cell.strip()) for cell in labels)


def _find_header(
    rows: Rows, above: list[int], first: int, shape: _Shape, wanted: list[str], notes: list[str]
) -> int | None:
    """Among the rows above the first row of data, the one that looks most like names."""
    numbered = [cell.strip() for cell in rows.cells[first]]
    numbered = numbered[1:] if numbered[0] == "" else numbered
    if not above and numbered == [str(position) for position in range(len(numbered))]:
        has_fractions = any("." in cell for row in rows.cells[:50] for cell in row)
        if has_fractions and len(rows.cells[first]) > 1:
            return first  # the names that pandas gives
        if has_fractions:
            raise ValueError(
                f"The 0 on line {rows.lines[first]} may be a name or a value. "
                f"Set data.header={rows.lines[first]} for a name, or data.header=0."
            )

    def score(index: int) -> tuple[int, int, int, int]:
        names = {cell.strip().casefold() for cell in rows.cells[index][: len(shape.looks)]}
        words = {name for name in names if look(name, shape.gaps) == "text" and name[0] not in "(["}
        words = {word for word in words if not holds_number(word)}
        plain = sum(not any(part.isdigit() for part in word.split()) for word in words)
        return len(names & {name.strip().casefold() for name in wanted}), len(words), plain, index

    best = max(above, key=score, default=None)
    if best is None or (len(rows.cells[best]) == 1 and len(shape.looks) > 2):
        return None  # at most a title
    if best - 1 in above and score(best - 1)[:3] == score(best)[:3]:
        text = shown(" ".join(rows.cells[best]))
        notes.append(f"Took line {rows.lines[best]} ({text}) as the header. If it is not, set data.header.")
    return best


def _names(header: Row, shape: _Shape) -> list[str]:
    names = [cell.strip() for cell in header]
    names[:1] = [name.removeprefix("# ") for name in names[:1]]
    if "number" in shape.looks[len(names) :]:
        raise ValueError(
            f"The rows have more cells than the header's {len(names)}. Give every column a name; "
            "if the commas are decimal marks, save the file with semicolons between the columns."
        )
    return names + [""] * (len(shape.looks) - len(names))


def _check_widths(table: Table, separator: str | None, notes: list[str]) -> None:
    """A cell too many or too few shifts the values after it into the wrong columns."""
    used = [i for i, kind in enumerate(table.looks) if kind != "gap" or table.names[i]]
    width = max(used, default=0) + 1
    needed = max((i + 1 for i, kind in enumerate(table.looks) if kind == "number"), default=0)
    short = []
    for row, line in zip(table.rows, table.lines, strict=True):
        if len(row) > width and separator is not None and "".join(row[width:]).strip():
            raise ValueError(
                f"Line {line} has {len(row)} cells where the table has {width}. "
                "Remove the extra one, or put quotes around a cell that holds the separator."
            )
        if len(row) < needed and separator is not None and any(map(holds_number, row)):
            short.append(line)
    if short:
        notes.append(
            f"{len(short)} rows lack cells, the first on line {short[0]}; their last cells count as gaps."
        )
