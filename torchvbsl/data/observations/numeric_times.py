"""Telling times that are written as numbers from prices and measurements, by their values alone."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_FEWEST = 4
"""The fewest distinct values whose even steps count as evidence. Their range alone takes twice as many."""
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 6: "%Y%m"}
"""The formats of dates written without separators, by their number of digits."""
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_YEARS, _EXCEL_DAYS, _UNIX_SECONDS = (1700, 2200), (1e4, 73_050), (1e8, 4.1e9)
"""The plausible ranges of times. Excel's days run from 1927 and Unix seconds from 1973, both to 2099."""


class Evidence(IntEnum):
    """How strongly a column's numbers suggest times, from weakest to strongest."""

    RANGE = 1
    """The numbers lie in the range of such times, as a population or a running total also may."""
    EVEN_STEPS = 2
    """The numbers are also evenly spaced, as no price is, but a dose or a wavelength may be."""
    CALENDAR = 3
    """The numbers are all valid dates, or fall on the ticks of a clock."""


class Verdict(NamedTuple):
    """The kind of time that a column may hold, and the evidence for it."""

    what: str
    """The kind of time, for a message."""
    evidence: Evidence
    is_counter: bool = False
    """Whether the numbers merely count the rows, which does not say which way time runs."""


def judge_times(values: NDArray[np.float64]) -> Verdict | None:
    """The kind of time that `[n]` numbers, with NaN for a gap, may be. None if nothing suggests times."""
    times = values[np.isfinite(values)]
    distinct, in_order = np.unique(times), is_monotonic(times)
    if len(distinct) < (2 if in_order else _FEWEST):
        return None
    found = _compact_dates(distinct) or _unix_time(distinct) or _small_scale(distinct, len(times))
    if found is None or (found.evidence == Evidence.RANGE and len(distinct) < 2 * _FEWEST):
        return None
    uncertain = found._replace(evidence=Evidence.RANGE)
    if in_order:
        return found if len(times) == len(values) else uncertain
    # Whole prices also fill a range evenly, but with repeats. Dates repeat in a table of several series.
    once_each = len(distinct) == len(values)
    if found.evidence == Evidence.CALENDAR:
        return found if once_each else uncertain
    shuffled = found.evidence == Evidence.EVEN_STEPS and once_each and not found.is_counter
    return uncertain if shuffled else None


def is_monotonic(times: NDArray[np.float64]) -> bool:
    steps = np.diff(times)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _compact_dates(distinct: NDArray[np.float64]) -> Verdict | None:
    """The verdict on numbers such as 20230105, if each is a valid date."""
    digits = len(f"{distinct[0]:.0f}")
    if digits not in _COMPACT or (distinct % 1).any() or not _within(distinct // 10 ** (digits - 4), _YEARS):
        return None
    cells = distinct.astype(np.int64).astype(str)
    dates = pd.to_datetime(cells, format=_COMPACT[digits], errors="coerce")
    if dates.hasnans:
        return None
    # One number of six digits in eight is a valid month, so months must also follow one another.
    sure = digits > 6 or (len(dates) >= _FEWEST and _is_even(np.diff(dates.year * 12 + dates.month)))
    return Verdict(f"dates like {cells[0]}", Evidence.CALENDAR if sure else Evidence.RANGE)


def _unix_time(distinct: NDArray[np.float64]) -> Verdict | None:
    for unit, size in _UNIX_UNITS.items():
        if _within(distinct / size, _UNIX_SECONDS):
            seconds = np.diff(distinct) / size
            if not (distinct / size % 1e5).any():  # Such round numbers are amounts, and not times.
                return None
            # A volume that is rounded to thousands has a third of its steps in whole minutes.
            on_ticks = not (seconds % (60 if len(seconds) >= 10 else 3600)).any()
            if on_ticks or (len(distinct) >= _FEWEST and _is_even(seconds) and seconds.min() <= 3600):
                return Verdict(f"Unix {unit}", Evidence.CALENDAR)
            return Verdict(f"Unix {unit}", Evidence.RANGE)
    return None


def _small_scale(distinct: NDArray[np.float64], rows: int) -> Verdict | None:
    """The verdict on Excel's day numbers, years or a counter, whose ranges many measurements share."""
    if len(distinct) < _FEWEST:
        return None
    steps, whole = np.diff(distinct), not (distinct % 1).any()
    if _within(distinct, _EXCEL_DAYS):
        months = steps / 30.44
        monthly = whole and months.min() > 0.8 and np.abs(months - months.round()).max() < 0.1
        even = monthly or (_is_even(steps) and (steps.min() <= 1 or np.median(steps) == 7))
        return Verdict("Excel's day numbers", Evidence.EVEN_STEPS if even else Evidence.RANGE)
    if _within(distinct, _YEARS) and (whole or _is_even(steps)):
        return Verdict("years", Evidence.EVEN_STEPS if _is_even(steps) else Evidence.RANGE)
    if whole and len(distinct) == rows and (steps == 1).all():
        return Verdict("a counter", Evidence.EVEN_STEPS, is_counter=True)
    return None


def _within(ascending: NDArray[np.float64], limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= ascending[0] and ascending[-1] <= limits[1])


def _is_even(steps: NDArray[np.float64]) -> bool:
    """Whether most steps are the shortest, to within rounding. Weekends and holidays make longer ones."""
    return bool(np.mean(steps <= 1.15 * steps.min()) > 0.6)
