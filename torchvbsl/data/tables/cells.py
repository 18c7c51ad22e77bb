"""What the text of one cell looks like."""

import re
import unicodedata
from typing import Literal

Look = Literal["gap", "number", "date", "text"]

GAPS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "nd",
        "n.d.",
        "nan",
        "null",
        "none",
        ".",
        "..",
        "-",
        "--",
        "–",
        "—",
        "?",
    ]
)
_NUMBER = re.compile(
    r"[-+−]?(?:(?:\d+|\d{1,3}(?:[.,'’ \u00a0\u202f]\d{3})+)(?:[.,]\d*)?|[.,]\d+)(?:e[-+−]?\d+)?"
    r"|[-+]?inf(?:inity)?",
    re.IGNORECASE,
)
_MONTH = r"(?:ja|fe|fé|ma|mä|ap|av|ab|ju|au|ao|ag|se|oc|ok|no|de|dé|di|en)[^\W\d]{1,8}\.?"
_DATE = re.compile(
    r"(?:[^\W\d]{3,9},? )?(?:"
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}|\d{4}[-/]\d{1,2}|\d{1,2}/\d{4}|\d{4}年\d.*"
    rf"|\d{{1,4}}\.?[- /]?{_MONTH}[- /,]*\d{{2,4}}|{_MONTH}[- ](?:\d{{1,2}},? )?\d{{2,4}}"
    r")(?:[T ,]+\d{1,2}:\d\d.*)?",
    re.IGNORECASE,
)
_DECORATED = re.compile(
    r"(?:\D{0,10} |[^\w\s]{0,2})[-+]?\d[\d,]*[.,]\d+\D{0,15}|[$€£¥] ?\d+|\d+ ?[%$€£¥]|#[A-Za-z/0]+[!?]"
)


def look(cell: str, gaps: frozenset[str] = GAPS) -> Look:
    """The kind of thing that the cell's text spells. A gap is a missing value."""
    cell = cell.strip()
    if cell.casefold() in gaps:
        return "gap"
    if _NUMBER.fullmatch(cell):
        return "number"
    return "date" if _DATE.fullmatch(cell) else "text"


def holds_number(cell: str, gaps: frozenset[str] = GAPS) -> bool:
    """Whether the cell is meant as a number.

    That includes `$1.20`, `about 0.8` and `#DIV/0!`, which must be refused and never skipped as labels.
    """
    kind = look(cell, gaps)
    if kind != "text":
        return kind == "number"
    return _DECORATED.fullmatch(unicodedata.normalize("NFKC", cell.strip())) is not None


def shown(text: str) -> str:
    """A user's text for a message: quoted, short and on one line."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
