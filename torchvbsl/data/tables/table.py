"""Finding the table among a file's rows: its header, its body and what each column holds."""

# pandas.read_csv is not used, since it refuses or misreads files with titles, totals, rows of units, decimal
# commas or grouped thousands.

import re
from collections import Counter
from dataclasses import dataclass, field

from torchvbsl.data.tables.cells import Look, holds_number, look, shown
from torchvbsl.data.tables.errors import TableError
from torchvbsl.data.tables.rows import Row, TextRows

_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|count|min|max)\b.{0,20}", re.I
)
_MAY_BE_A_NAME = re.compile(r"(mean|median|count|min|max)\b.*", re.I)
_MOST_NAMED = 10


@dataclass
class Table:
    """A header, and the rows of text beneath it with their lines."""

    names: list[str]
    """The columns' names as in the header, with "" for a column without one."""
    looks: list[Look]
    """The kind of cell that each column mostly holds."""
    rows: list[Row]
    lines: list[int]
    levels: list[Row] = field(default_factory=list)
    """Each column's names from the top, such as `("Close", "AAPL")`, if the header has several rows."""
    transposed: bool = False
    """Whether the table's rows are the file's columns, which `lines` then counts."""

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def label(self, index: int) -> str:
        return self.names[index] or f"column_{index + 1}"

    def part(self, places: list[int], without: int) -> "Table":
        """A table of the rows at `places`, without the column at position `without`."""
        before, after = slice(without), slice(without + 1, None)
        rows = [self.rows[place][before] + self.rows[place][after] for place in places]
        names, looks = self.names[before] + self.names[after], self.looks[before] + self.looks[after]
        lines = [self.lines[place] for place in places]
        return Table(names, looks, rows, lines, self.levels[before] + self.levels[after], self.transposed)


def find_table(
    rows: TextRows,
    header: int | None,
    wanted: list[str],
    gaps: frozenset[str],
    keep_empty: bool,
    notes: list[str],
    footer: int | None = None,
    group: str | None = None,
) -> Table:
    """The table without its title and footer. What is left out or in doubt is added to `notes`.

    `header` is a line number, 0 for none, or None to look for it, with the names in `wanted` as a clue.
    `footer` is the number of closing lines to leave out, or None to look for totals and remarks.
    `group` names a column of labels, in which a word like `Max` is someone's name.
    """
    filled = [index for index, row in enumerate(rows.cells) if "".join(row).strip() and row[0][:3] != "```"]
    if not filled:
        raise ValueError("The file is empty.")
    shape = _Shape([rows.cells[index] for index in filled], gaps)
    first = next((index for index in filled if shape.is_data(rows.cells[index])), None)
    if first is None:
        raise TableError("The file holds no rows of numbers.", "If it should, check data.separator.")
    above = [index for index in filled[:500] if index < first]
    stack = _header_stack(rows, above, shape) if header is None else []
    if header is None:
        top = _find_header(rows, above, first, shape, wanted, [] if stack else notes)
    elif header and header not in rows.lines:
        raise ValueError(f"data.header is {header}, but the file has no such line.")
    else:
        top = rows.lines.index(header) if header else None

    start = first if top is None else top + 1
    is_grouped = top is not None and rows.cells[top][0].strip().casefold() == (group or "\0").casefold()
    below = [index for index in filled if index >= first]
    if footer is None:
        footer = shape.footer_length([rows.cells[index] for index in below], is_grouped, notes)
    last = below[max(0, len(below) - 1 - footer)]
    skipped = [
        index for index in filled[:500] if start <= index < first and shape.is_remark(rows.cells[index])
    ]
    start = max([start, *(index + 1 for index in skipped)])
    skipped = [] if stack else skipped
    skipped += [index for index in filled if index > last]
    if skipped:
        lines = [f"line {rows.lines[i]} ({shown(' '.join(rows.cells[i]))})" for i in skipped[:_MOST_NAMED]]
        others = f" and {len(skipped) - len(lines)} more" if len(skipped) > len(lines) else ""
        advice = " To keep the closing lines, set data.footer=0." * (skipped[-1] > last)
        notes.append(f"Left out {', '.join(lines)}{others}, as not part of the table.{advice}")

    if len(shape.looks) == 1:  # In a single column, a blank line is an empty cell.
        body = list(range(next((index for index in filled if index >= start), start), last + 1))
    elif keep_empty:  # A row of bare separators is a row of gaps, but a blank line is skipped.
        body = sorted({*filled, *(index for index, row in enumerate(rows.cells) if len(row) > 1)})
    else:
        body = filled
    body = [index for index in body if start <= index <= last]
    levels = _levels([rows.cells[index] for index in stack], shape)
    if top is not None and top in stack:
        names = _stacked_names(rows.cells[top], stack.index(top), levels, shape)
    else:
        names = [""] * len(shape.looks) if top is None else _names(rows.cells[top], shape)
    looks: list[Look] = [shape.looks[i] if i < len(shape.looks) else "gap" for i in range(len(names))]
    table = Table(names, looks, [rows.cells[i] for i in body], [rows.lines[i] for i in body], levels)
    _check_widths(table, rows.separator, notes)
    return table


class _Shape:
    """The kind of cell in each column, judged from a sample of rows, which tells data from other rows."""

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
        """Whether the row has words and no measurement, as a row of units or a source has."""
        if any(look(cell) == "date" for cell in self.cells(row, "date")):
            return False
        values = self.cells(row, "number") + self.cells(row, "date")
        if all(set(cell.strip()) == {"-"} for cell in row):  # Dashes draw a rule, or mean "no unit".
            return len(row) > 0
        has_words = any(look(cell, self.gaps) in ("text", "date") for cell in values)
        return has_words and not any(holds_number(cell, self.gaps) for cell in values)

    def footer_length(self, body: list[Row], is_grouped: bool, notes: list[str]) -> int:
        """How many of the last rows are remarks or totals. A label that two rows have marks no total."""
        counts = Counter(row[0].strip() for row in body)
        for length, row in enumerate(reversed(body)):
            label = row[0].strip()
            is_total = any(_TOTAL.fullmatch(cell.strip()) for cell in (label, *self.cells(row, "date")))
            is_total = is_total and (counts[label] == 1 or not label or self.looks[0] != "text")
            if is_total and is_grouped and _MAY_BE_A_NAME.fullmatch(label):
                notes.append(
                    f"Read {shown(label)} as a group. If it sums up the others, set data.footer={length + 1}."
                )
                return length
            if not (is_total or self.is_remark(row)):
                return length
        return len(body)


def _find_header(
    rows: TextRows, above: list[int], first: int, shape: _Shape, wanted: list[str], notes: list[str]
) -> int | None:
    """The index of the row above the data that looks most like names, or None if there is no header."""
    numbered = [cell.strip() for cell in rows.cells[first]]
    numbered = numbered[1:] if numbered[0] == "" else numbered
    if not above and numbered == [str(position) for position in range(len(numbered))]:
        has_fractions = any("." in cell for row in rows.cells[:50] for cell in row)
        if has_fractions and len(rows.cells[first]) > 1:
            return first  # pandas names columns 0, 1, 2, ... by default.
        if has_fractions:
            raise TableError(
                f"The 0 on line {rows.lines[first]} may be a name or a value.",
                f"Set data.header={rows.lines[first]} for a name, or data.header=0.",
            )

    def score(index: int) -> tuple[int, int, int, int]:
        names = {cell.strip().casefold() for cell in rows.cells[index][: len(shape.looks)]}
        words = {name for name in names if look(name, shape.gaps) == "text" and name[0] not in "(["}
        words = {word for word in words if not holds_number(word)}
        plain = sum(not any(part.isdigit() for part in word.split()) for word in words)
        return len(names & {name.strip().casefold() for name in wanted}), len(words), plain, index

    best = max(above, key=score, default=None)
    if best is None or (len(rows.cells[best]) == 1 and len(shape.looks) > 2):
        return None  # There is at most a title.
    if best - 1 in above and score(best - 1)[:3] == score(best)[:3]:
        text = shown(" ".join(rows.cells[best]))
        notes.append(f"Took line {rows.lines[best]} ({text}) as the header. If it is not, set data.header.")
    return best


def _header_stack(rows: TextRows, above: list[int], shape: _Shape) -> list[int]:
    """The rows of a header that has several, such as field and ticker. Empty for any other header."""
    stack: list[int] = []
    count = shape.looks.count("number")
    for index in reversed(above):
        named = sum(bool(cell.strip()) for cell in shape.cells(rows.cells[index], "number"))
        # The lowest row names every column, and a title only one.
        if named == count or (stack and named > 1):
            stack.insert(0, index)
        elif stack or named:  # pandas ends the header with a row that names only the dates' column.
            break
    own = [level for level in _levels([rows.cells[index] for index in stack], shape) if level]
    if len(stack) < 2 or stack[-1] - stack[0] >= len(stack) or len(set(own)) < len(own):
        return []
    # Beneath names that all differ, a second row is units or a remark.
    return stack if stack[-1] != above[-1] or len({level[0] for level in own}) < len(own) else []


def _levels(header: list[Row], shape: _Shape) -> list[Row]:
    """Each column's names from the top, or `()` if it holds no numbers. A blank is a merged cell."""
    numbers = [index for index, kind in enumerate(shape.looks) if kind == "number"]
    levels: dict[int, Row] = dict.fromkeys(numbers, ())
    for row in header:
        name = ""
        for index in numbers:
            name = "".join(row[index : index + 1]).strip() or name
            levels[index] += (name,)
    return [levels.get(index, ()) for index in range(len(shape.looks))] if header else []


def _stacked_names(header: Row, depth: int, levels: list[Row], shape: _Shape) -> list[str]:
    """The names in one row of a header that has several. A name that columns share becomes all its levels."""
    names = _names(header + ("",) * (len(levels) - len(header)), shape)
    counts = Counter(level[depth] for level in levels if level)
    for index, level in enumerate(levels):
        if level and counts[level[depth]] > 1:
            names[index] = "_".join(level)
    return names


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
    """Refuses rows that are too long and notes short ones, since either may shift values between columns."""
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
