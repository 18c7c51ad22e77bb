"""The test that every tool takes: the smallest budget at which it is accurate on every seed."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median

import numpy as np
from g_and_k import GAndK

DRAWS = 20_000
"""Drawn from a fitted density to score it, off the clock."""
MOST_RUNGS = 30


@dataclass
class Rung:
    """One seed's posterior at one budget, and all that it has cost."""

    budget: str
    draws: np.ndarray
    simulations: int
    seconds: float
    simulator_seconds: float | None


class Stopwatch:
    """Adds up the CPU time of the blocks that it times, and the simulator's part of it."""

    def __init__(self, problem: GAndK) -> None:
        self._problem = problem
        self.seconds = self.simulator_seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        started, simulated = time.process_time(), self._problem.seconds
        yield
        self.seconds += time.process_time() - started
        self.simulator_seconds += self._problem.seconds - simulated

    def rung(self, budget: str, unconstrained: np.ndarray, simulations: int) -> Rung:
        return Rung(
            budget, self._problem.natural(unconstrained), simulations, self.seconds, self.simulator_seconds
        )


def climb(rungs: Callable[[int], Iterator[Rung]], seeds: int, reference: dict, limit: float) -> dict:
    """The first rung that is accurate on every seed, or else the first to end after `limit` seconds.

    `rungs(seed)` yields ever larger budgets. A seed climbs only when those before it are accurate,
    since one miss settles a rung.
    """
    ladders = [rungs(seed) for seed in range(seeds)]
    climbed: list[list[dict]] = [[] for _ in ladders]
    for height in range(MOST_RUNGS):
        scores = []
        for seed, ladder in enumerate(ladders):
            while len(climbed[seed]) <= height:
                climbed[seed].append(score(next(ladder), seed, reference))
            scores.append(climbed[seed][height])
            if not scores[-1]["accurate"]:
                break
        if scores[-1]["accurate"] or median(row["seconds"] for row in scores) >= limit:
            break
    return over_seeds(scores)


def score(rung: Rung, seed: int, reference: dict) -> dict:
    mean_error = float(np.abs((rung.draws.mean(0) - reference["mean"]) / reference["sd"]).max())
    sd_error = float(np.abs(rung.draws.std(0) / reference["sd"] - 1).max())
    print(
        f"  seed {seed}, {rung.budget}: {rung.seconds:.2f} s, errors {mean_error:.2f} sd and {sd_error:.0%}",
        file=sys.stderr,
    )
    accurate = mean_error <= reference["mean_limit"] and sd_error <= reference["sd_limit"]
    costs = {name: value for name, value in vars(rung).items() if name != "draws"}
    return costs | {"mean_error": mean_error, "sd_error": sd_error, "accurate": accurate}


def over_seeds(scores: list[dict]) -> dict:
    """The median costs and the worst errors."""
    columns = {name: [row[name] for row in scores] for name in scores[0]}
    return {
        "budget": scores[0]["budget"],
        "seeds": len(scores),
        "accurate": sum(columns["accurate"]),
        **{name: max(columns[name]) for name in ("mean_error", "sd_error")},
        **{
            name: None if None in columns[name] else median(columns[name])
            for name in ("simulations", "seconds", "simulator_seconds")
        },
    }
