"""The pilot: the first simulations, in pairs at one θ, which find faults in the simulator and summaries."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.problem import reseeding
from torchvbsl.problem.observation import listing
from torchvbsl.problem.screening import Findings, screen, takes_few_values
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Chunk

_CONFIRMING_PAIRS = 256
_FEW_PAIRS = 32
_MOST_PAIRS = 4096
_SECTIONS = 8

Draw = Callable[[int, torch.Generator], Tensor]


class Pilot(NamedTuple):
    """The pilot's simulations, with the indices of the summaries to keep and of the constant ones."""

    unconstrained: Tensor
    summaries: Tensor
    """The `[n, d]` summaries, including the columns to leave out and the failed rows."""
    kept: list[int]
    constant: list[int]


def run_pilot(
    calls: Calls,
    run: Run,
    draw: Draw,
    to_user: Callable[[Tensor], Tensor],
    join: Callable[[Sequence[Chunk], Sequence[Tensor | None]], Tensor],
    observed: Tensor,
    labels: list[str],
    most_screened: float,
    is_raw: bool = False,
) -> Pilot:
    """Simulates pairs until the summaries can be screened, and refuses any that have no noise.

    If there are more summaries than `most_screened`, all are kept. If it is zero, their noise goes unchecked.
    """
    remaining = run.budget.remaining
    affordable = int(min(max(_MOST_PAIRS, 2 * len(observed)), max(2, remaining / 6)))
    # Finding linear dependence among the summaries takes a pair for each. Long raw data are spared that cost,
    # since an emulator reads them by their structure, which such dependence does not upset.
    is_dear = is_raw and math.isfinite(most_screened) and len(observed) > max(2 * _FEW_PAIRS, remaining / 40)
    wanted, valid_pairs = (
        len(observed) + 12 if len(observed) <= most_screened and not is_dear else _FEW_PAIRS,
        0,
    )
    unconstrained: list[Tensor] = []
    first = second = observed.new_zeros(0, len(observed))
    findings = Findings([], [], [])
    fixed_seed: str | None = None

    def simulate_twice(rows: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal fixed_seed
        chunks, outcomes = calls.run_twice(to_user(rows), watched=len(first) == 0)
        reseeding.refuse_global_reseeding(outcomes)
        fixed_seed = fixed_seed or reseeding.fixed_seed_warning(*outcomes[:2])
        values = [outcome.values for outcome in outcomes]
        return join(chunks[::2], values[::2]), join(chunks[1::2], values[1::2])

    while valid_pairs < wanted and len(first) < affordable:
        count = min(max(wanted - valid_pairs, len(first) // 2), affordable - len(first))
        unconstrained.append(draw(count, run.generator()))
        one, other = simulate_twice(unconstrained[-1])
        first, second = torch.cat([first, one]), torch.cat([second, other])
        valid = first.isfinite().all(1) & second.isfinite().all(1)
        valid_pairs = int(valid.sum())
        if valid_pairs >= 8 and most_screened:
            findings = screen(first[valid], second[valid], observed)
            if len(observed) > most_screened and len(findings.constant) < len(observed):
                findings = findings._replace(constant=[])
            # A summary of a rare event looks the same in a few pairs, so more must confirm the finding.
            if findings.constant or findings.noiseless or findings.inconclusive:
                wanted = max(wanted, int(min(_CONFIRMING_PAIRS, max(32, remaining / 20))))
    if findings.noiseless and takes_few_values(first[valid])[findings.noiseless].all():
        column = findings.noiseless[0]
        ends = torch.cat(unconstrained)[valid][first[valid, column].argsort()[[0, -1]]]
        if _noisy_between(ends, column, simulate_twice, min(8, int(min(remaining, 1e6)) // 128)):
            findings = findings._replace(noiseless=[])
    summaries = torch.cat([first, second])
    _refuse_failure(summaries, labels)
    kept = _kept(findings, labels, fixed_seed or _likely_causes(calls.parallel))
    for sentence in (fixed_seed, *left_out(findings, labels)):
        if sentence:
            run.warn(sentence)
    return Pilot(torch.cat(unconstrained * 2), summaries, kept, findings.constant)


def _noisy_between(
    ends: Tensor, column: int, simulate_twice: Callable[[Tensor], tuple[Tensor, Tensor]], rounds: int
) -> bool:
    """Whether a discrete summary shows noise anywhere on the line between the two `ends`.

    Under a vague prior, an event's probability is 0 or 1 nearly everywhere. So each round closes in on the
    section of the line where the summary changes most.
    """
    for _ in range(rounds):
        line = ends[0].lerp(ends[1], torch.linspace(0, 1, _SECTIONS, device=ends.device).to(ends)[:, None])
        one, other = (values[:, column] for values in simulate_twice(line))
        if ((one - other).abs() > 0).any():
            return True
        change = int(one.diff().abs().nan_to_num().argmax())
        ends = line[change : change + 2]
    return False


def _refuse_failure(summaries: Tensor, labels: list[str]) -> None:
    bad = ~summaries.isfinite()
    if bad.any(1).all():
        counts = bad.sum(0)
        raise ValueError(
            f"All {len(summaries)} pilot simulations gave NaN or infinite summaries, in "
            f"{listing(labels, (counts == counts.max()).nonzero().flatten().tolist())}. "
            "Check the simulator, or narrow the prior or `start` to where it works."
        )


def _kept(findings: Findings, labels: list[str], cause: str) -> list[int]:
    """The indices of the summaries to keep. Raises if one has no noise, or if none is left."""
    kept = sorted(set(range(len(labels))) - {*findings.constant, *findings.redundant})
    if findings.noiseless or not kept:
        raise ValueError(
            f"The simulator has no noise in {listing(labels, findings.noiseless or findings.constant)}: "
            f"two calls at one theta agree, alone or in a mix with other summaries. {cause}"
        )
    return kept


def _likely_causes(parallel: bool) -> str:
    return (
        "It is deterministic there, or it reseeds itself. State the observation noise with `noise`, as an sd "
        "or a distribution, and remove any fixed seed. If the noise is "
        "too small for float32 to hold, use a float64 prior."
    ) + (" If it keeps a generator of its own, each worker has a copy with the same noise." * parallel)


def left_out(findings: Findings, labels: list[str]) -> list[str]:
    """The warnings that name the constant and the redundant summaries."""
    reasons = {"constant": findings.constant, "a copy or linear mix of other summaries": findings.redundant}
    return [f"Left out as {reason}: {listing(labels, found)}." for reason, found in reasons.items() if found]
