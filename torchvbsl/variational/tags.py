"""The tags of a fit's curves, spelled so that each of Lightning's loggers keeps them apart."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any


def tags_for(loggers: Iterable[Any], figures: dict[str, float]) -> dict[str, float]:
    """The figures by tag. MLflow's logger deletes letters outside ASCII, so for it `μ` becomes `mu`."""
    if not any(kind.__name__ == "MLFlowLogger" for logger in loggers for kind in type(logger).__mro__):
        return figures
    return {re.sub(r"[^\x00-\x7f]", _spelled_out, tag): value for tag, value in figures.items()}


def _spelled_out(found: re.Match[str]) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(found[0], ""))
    if greek is None:
        return f"u{ord(found[0]):04x}"
    name = greek[2].replace("LAMDA", "LAMBDA")
    return name.lower() if greek[1] == "SMALL" else name.title()
