"""Whether the workers compute what this process would."""

import torch
from torch import Tensor

from torchvbsl.run.run import Run
from torchvbsl.simulation.agreement import REPEATS, differ, same
from torchvbsl.simulation.job import Chunk, Job, Outcome
from torchvbsl.simulation.workers import Workers

_CAUSE = (
    "Workers import modules afresh, so they do not see what the script has changed in a module or a class, "
    "and another machine may hold other code or files. Pass such settings to the simulator with "
    "functools.partial or as attributes of an object, or use workers=1."
)


def check_workers(job: Job, finished: list[tuple[Chunk, Outcome]], workers: Workers, run: Run) -> bool:
    """Repeats a worker's call in this process, outside the budget, and refuses workers that disagree.

    Returns False if every call had failed, so that nothing could be compared.
    """
    made = [(c, o.values) for c, o in finished if o.values is not None and o.values.isfinite().any()]
    if not made:
        return False
    chunk, theirs = made[0]
    if job.seeded and job.summary is None:
        chunk, theirs = Chunk(chunk.theta[:2], chunk.seeds[:2]), theirs[:2]
    try:
        with run.budget.interruption.allowed():
            ours = job(chunk).values
            if same(ours, theirs) or _same_on_cpu(job, chunk, theirs):
                return True
            repeatable = same(ours, job(chunk).values)
            far = not (repeatable and workers.same_machine) and _far_apart(job, made)
    except Exception:
        # The simulator may need something that only the workers have.
        if chunk.theta.is_cpu or not theirs.is_cpu:
            return True
        # The simulator may accept only CPU tensors, which is what workers without a GPU give it.
        return check_workers(job, [(c._replace(theta=c.theta.cpu()), o) for c, o in finished], workers, run)
    sentence = (
        f"A worker computed other results than this process does from the same theta and seed. {_CAUSE}"
    )
    if far or (repeatable and workers.same_machine):
        raise ValueError(sentence)
    if repeatable:  # Another processor's rounding can make a chaotic simulator diverge.
        run.warn(sentence)
    return True


def _same_on_cpu(job: Job, chunk: Chunk, theirs: Tensor) -> bool:
    """Whether θ on the CPU gives the worker's values, as it does if that worker has no GPU."""
    try:
        return not chunk.theta.is_cpu and same(job(chunk._replace(theta=chunk.theta.cpu())).values, theirs)
    except Exception:  # The simulator needs its GPU, so the worker had one.
        return False


def _far_apart(job: Job, made: list[tuple[Chunk, Tensor]]) -> bool:
    """Whether the workers' results and this process's differ in distribution, which needs no shared seed."""
    triples: list[list[Tensor]] = []
    for chunk, theirs in made:
        if sum(len(rows[0]) for rows in triples) >= REPEATS:
            break
        twins = [job(Chunk(chunk.theta, chunk.seeds + step)).values for step in (1, 2)]
        rows = [theirs, *(twin for twin in twins if twin is not None)]
        triples += [[r.reshape(len(r), -1).cpu() for r in rows]] * (len(rows) == 3)
    return not triples or differ(*(torch.cat(column) for column in zip(*triples, strict=True)))
