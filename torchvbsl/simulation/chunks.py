"""Cutting a batch into calls. Chunks carry the seeds, so a result never depends on workers or the clock."""

import math
from itertools import pairwise

from torch import Tensor

from torchvbsl.simulation.job import Chunk, Job
from torchvbsl.simulation.seeds import row_seeds

_NUMBERS_A_CHUNK = 2**22
_ROWS_A_CHUNK = 4096
_NUMBERS_A_CHUNK_ON_A_GPU = 2**28


def split(
    theta: Tensor, seed: int, job: Job, chunk_size: int | None, workers: int = 1, pieces: int | None = None
) -> list[Chunk]:
    """Splits θ into chunks of nearly equal size, with a seed for each row.

    No chunk is larger than `chunk_size`. Without that, there are at least `pieces` chunks, if rows allow.
    """
    rows = len(theta)
    if rows == 0:
        return []
    count = math.ceil(rows / (chunk_size or default_chunk_size(rows, job, workers)))
    count = count if chunk_size or not pieces else min(rows, pieces * math.ceil(count / pieces))
    edges = [rows * index // count for index in range(count + 1)]
    seeds = row_seeds(seed, rows)
    return [Chunk(theta[start:stop], seeds[start:stop]) for start, stop in pairwise(edges)]


def default_chunk_size(rows: int, job: Job, workers: int = 1) -> int:
    """The rows in a chunk.

    Small chunks keep workers busy, large ones vectorise well, and memory caps them.
    """
    numbers_a_row = max(1, math.prod(job.row_shape or ()))
    if job.on_gpu:
        return max(1, _NUMBERS_A_CHUNK_ON_A_GPU // numbers_a_row)
    if not job.uses_globals:  # The results are the same however the batch is cut.
        wanted = rows if workers == 1 else math.ceil(rows / (4 * workers))
    elif job.seeded and not job.compiled:
        wanted = math.ceil(rows / 256)
    else:
        wanted = max(4, math.ceil(rows / 32))
    return max(1, min(wanted, _ROWS_A_CHUNK, _NUMBERS_A_CHUNK // numbers_a_row))
