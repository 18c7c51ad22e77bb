"""Noticing a simulator that makes its own generator from a fixed seed.

If its other noise still varies, no statistic of the output can show this. So a few early calls run under a
profile hook, which sees generators being seeded however they were imported.
"""

import random
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import torch

_MOST_EVENTS = 200_000
"""The hook removes itself after this many events, since it slows Python code down."""
_LIBRARY = re.compile(rf"^{re.escape(sysconfig.get_path('stdlib'))}|^<frozen|(site|dist)-packages")
_PACKAGE = str(Path(__file__).parent)

Seedings = dict[str, str]
"""A map from each seed, as text, to the file and line that used it."""


@contextmanager
def watching_seeds() -> Iterator[Seedings]:
    """Within this context, the dict that it yields records each seeding of a generator by the user's code."""
    seen: Seedings = {}
    if sys.getprofile() is not None:  # A profiler is running, and its hook must stay.
        yield seen
        return
    events = 0

    def hook(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal events
        events += 1
        if events > _MOST_EVENTS:
            sys.setprofile(None)
        for seed in _seeds_in(frame, event, argument):
            if (place := _place(frame)) is not None:
                seen.setdefault(seed, place)

    sys.setprofile(hook)
    try:
        yield seen
    finally:
        sys.setprofile(None)


def _seeds_in(frame: FrameType, event: str, argument: Any) -> list[str]:
    """The seeds, as text, that a profile event shows being given to a generator."""
    code = frame.f_code
    if event == "c_return" and getattr(argument, "__name__", "") == "manual_seed":
        generator = argument.__self__
        return [f"torch {generator.initial_seed()}"] if isinstance(generator, torch.Generator) else []
    if event == "call" and code is random.Random.seed.__code__:
        return [] if frame.f_locals["a"] is None else [f"random {frame.f_locals['a']!r}"]
    if event == "call" and frame.f_globals.get("__name__", "").startswith("numpy."):
        # NumPy's seeding is compiled, but passes its SeedSequence through a decorator written in Python.
        arguments = frame.f_locals.get("args")
        if type(arguments) is tuple and arguments and type(arguments[0]) is np.random.SeedSequence:
            return [f"numpy {arguments[0].entropy} {arguments[0].spawn_key}"]
    # The seeding of a RandomState raises no event, so its state stands for the seed.
    if event == "return" and "RandomState" in code.co_names:
        made = [v for v in (argument, *frame.f_locals.values()) if type(v) is np.random.RandomState]
        states = [v.get_state(legacy=False)["state"] for v in made]
        return [f"legacy {state['key'][:4]}" for state in states if "key" in state]
    return []


def _place(frame: FrameType | None) -> str | None:
    """The innermost line of the user's own code on the stack. None if this library or an import seeds."""
    stack = []
    while frame is not None and not frame.f_code.co_filename.startswith(_PACKAGE):
        if "importlib._bootstrap" in frame.f_code.co_filename:
            return None
        stack.append((frame.f_code.co_filename, frame.f_lineno))
        frame = frame.f_back
    if not stack:
        return None
    file, line = next((entry for entry in stack if not _LIBRARY.search(entry[0])), stack[-1])
    return f"{Path(file).name}, line {line}"
