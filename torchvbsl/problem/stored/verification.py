"""Whether a fit's simulator made the stored rows, above all those that lie near the posterior.

A call that a fit stored is repeated with its seeds, and must give the same result. Any other row is paired
with a fresh simulation at its θ. If one simulator made both, the two rows of a pair are exchangeable, so
any difference `d` between them is symmetric about zero. Then `z = Σd / √Σd²` exceeds `t` with a chance of at
most `exp(-t²/2)`, by Hoeffding's inequality, whatever the data's distribution.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.problem.stored.reuse import Reuse
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import Run
from torchvbsl.simulation.agreement import same
from torchvbsl.simulation.job import Chunk

_MOST_SURVEYED, _MOST_NUMBERS = 1024, 2**24
_MOST_REPEATED, _ROWS_A_REPEAT = 48, 12
"""Exact repeats cover at most `_MOST_REPEATED` rows, and one for every `_ROWS_A_REPEAT` stored rows."""
_STAGES = (8, 64, 128, 256)
"""The numbers of pairs at which the test is evaluated. The first suffices for a deterministic simulator."""
_FALSE_ALARMS, _WORTH_MORE_PAIRS = 1e-4, 0.25
_SHIFT_BY_SELECTION = 0.6
"""The most that selecting rows near the observation moves a mean, in sds of a pair's difference."""


class _Evidence(NamedTuple):
    """Bounds on the chance that one simulator would give pairs that differ so much."""

    of_any_difference: float
    of_being_nearer: float
    """The bound for stored rows that lie nearer to the observation than their fresh partners."""
    shift: float
    """The largest mean difference of any number, in sds of that difference."""


class StoreCheck:
    """The test that a fit's simulator made the stored rows.

    `summarize(data, theta)` gives stored rows' summaries, whose first columns match the `observed` ones.
    """

    def __init__(
        self,
        reuse: Reuse,
        calls: Calls,
        run: Run,
        summarize: Callable[[Tensor, Tensor], Tensor],
        observed: Tensor,
    ) -> None:
        self._reuse, self._calls, self._run = reuse, calls, run
        self._summarize, self._observed = summarize, observed.cpu()

    def verify(self) -> None:
        """Refuses another simulator's rows, and sets aside a store of rows selected by their results."""
        reuse = self._reuse
        if not (len(reuse.unconstrained) and reuse.store.needs_checking):
            return
        order, calls = self._order(), reuse.repeatable_calls()
        sizes = np.unique(calls, return_inverse=True, return_counts=True)
        allowance = min(_MOST_REPEATED, max(4, len(order) / _ROWS_A_REPEAT), self._run.budget.remaining / 4)
        calls = np.where(sizes[2][sizes[1]] <= allowance, calls, 0)
        repeats = self._repeats(order, calls, allowance)
        # The rows of larger calls need no test of their own if repeated calls lie among them.
        is_covered = repeats and (calls[order[: _STAGES[1]]] != 0).mean() >= 0.25
        doubted = order[reuse.seeds[order] == 0] if is_covered else order
        if len(doubted) >= min(len(order), _STAGES[0]):
            self._compare(doubted)

    def _order(self) -> NDArray[np.int64]:
        """The rows' indices in the order of testing: by turns one near the posterior, and one anywhere.

        The rows that show where the posterior lies come last, so no tested row was chosen for its result.
        """
        reuse, generator = self._reuse, self._run.generator()
        points = reuse.unconstrained.cpu()
        shuffled = torch.randperm(len(points), generator=generator, device="cpu")
        count = min(_MOST_SURVEYED, max(8, _MOST_NUMBERS // math.prod(reuse.store.shape)), len(points) // 2)
        if count < _STAGES[0]:
            return shuffled.numpy()
        surveyed, others = shuffled[:count], shuffled[count:]
        summaries = reuse.read(surveyed.to(reuse.unconstrained.device), self._summarize).cpu()
        best = surveyed[self._distances(summaries).nan_to_num(math.inf).argsort()[: max(2, count // 64)]]
        nearest = others[torch.cdist(points[others], points[best]).amin(1).argsort()]
        turns = torch.cat([torch.stack([nearest, others], 1).flatten(), surveyed]).numpy()
        return turns[np.sort(np.unique(turns, return_index=True)[1])]

    def _distances(self, summaries: Tensor) -> Tensor:
        """Each row's distance from the observation, `[n]`, in units of the rows' own spread."""
        summaries = summaries[:, : len(self._observed)]
        scale = (summaries - summaries.nanmedian(0).values).abs().nanmean(0)
        return ((summaries - self._observed) / scale.where(scale > 0, 1.0)).norm(dim=1)

    def _repeats(self, order: NDArray[np.int64], calls: NDArray[np.int64], allowance: float) -> bool:
        """Whether the first calls in `order` give their stored results again.

        Another result refuses the store only if it is itself repeatable, since a seed may not fix a result.
        """
        groups: list[NDArray[np.int64]] = []
        for call in dict.fromkeys(calls[order][calls[order] != 0].tolist()):
            if sum(map(len, groups)) + len(rows := np.flatnonzero(calls == call)) > allowance:
                break
            groups.append(rows)
        chunks = [self._reuse.chunk_of(rows) for rows in groups]
        repeats = zip(groups, chunks, self._results(chunks), strict=True)
        returned = [one for one in repeats if not (self._run.timeouts and one[2].isnan().all())]
        for rows, chunk, result in returned:
            if not same(self._stored(rows), result):
                if same(result, self._results([chunk])[0]):
                    raise self._refusal("the same theta and seed now give another result")
                return False
        return bool(returned)

    def _compare(self, order: NDArray[np.int64]) -> None:
        """Pairs more and more rows with fresh ones, until they plainly agree or plainly differ."""
        affordable = int(min(len(order), self._run.budget.remaining / 2))
        fresh, evidence, count = list[Tensor](), None, 0
        for size in dict.fromkeys(min(size, affordable) for size in _STAGES):
            fresh += self._results(self._calls.cut(self._reuse.chunk_of(order[count:size]).theta))
            if (count := size) < 2:
                break
            stored, theta = self._stored(order[:count]), self._reuse.chunk_of(order[:count]).theta
            if same(stored, torch.cat(fresh)) and (stored.frac().abs() > 0).any():
                return
            evidence = self._evidence(stored, torch.cat(fresh), theta)
            if count > _STAGES[0] and not _FALSE_ALARMS < min(evidence[:2]) < _WORTH_MORE_PAIRS:
                break
        if count < min(len(order), _STAGES[1]):
            self._run.warn(
                "The budget left too few simulations to test that this simulator made the stored rows. "
                f"Allow {4 * _STAGES[1]} or more, or pass None as the simulator to use the rows untested."
            )
        if evidence is None or min(evidence[:2]) > _FALSE_ALARMS:
            return
        if evidence.of_being_nearer > _WORTH_MORE_PAIRS or evidence.shift > _SHIFT_BY_SELECTION:
            raise self._refusal("at the same theta, its results are unlike the stored ones")
        self._reuse.set_aside()
        self._run.warn(
            "The stored rows lie nearer to the observation than fresh simulations at their theta do. They "
            "were kept for their results, as rejection ABC does, or come from another simulator. The fit "
            "neither used the store nor added to it. Store every simulation, whatever its result."
        )

    def _evidence(self, stored: Tensor, fresh: Tensor, theta: Tensor) -> _Evidence:
        """The evidence from `[n, size]` pairs, of which every second one was chosen near the posterior."""
        summaries = self._summarize(torch.cat([stored, fresh]), theta.repeat(2, 1)).cpu()
        first, second = torch.cat([torch.cat([stored, fresh]), summaries], 1).chunk(2)
        gaps = (first - second).nan_to_num(0.0, 0.0, 0.0)
        # A difference as small as a rounding error counts as zero.
        gaps = gaps.where(gaps.abs() > 1e-4 * first.abs().nan_to_num(0.0, 0.0, 0.0), 0.0)
        scale = gaps.abs().mean(0).clamp_min(1e-300)
        middle = ((first + second) / 2).nan_to_num(0.0, 0.0, 0.0) / scale
        design = torch.cat([theta.cpu().double(), middle.new_ones(len(middle), 1)], 1)
        residuals = middle - design @ torch.linalg.lstsq(design, middle, driver="gelsd").solution
        gaps = (gaps / scale).clamp(-2, 2)
        # A row lies further from the regression than its partner if their gap points as their residual does.
        spread = (gaps * residuals.clamp(-2, 2)).sum(1).sign()
        failures = stored.isnan().all(1).double() - fresh.isnan().all(1).double()
        nearer = -torch.sub(*self._distances(summaries).chunk(2)).nan_to_num(0.0).sign() * gaps.any(1)
        overall = torch.stack([spread, failures, gaps.mean(1), gaps.abs().amax(1) * -nearer], 1)
        chances = [
            _chance(part[rows]) for part in (gaps, overall) for rows in (slice(None), slice(0, None, 2))
        ]
        sd, mean = torch.std_mean(gaps, 0)
        return _Evidence(
            len(chances) * min(chances),
            _chance(nearer[:, None]) / 2 if nearer.sum() > 0 else 1.0,
            float((mean.abs() / sd).nan_to_num(0.0).max()),
        )

    def _stored(self, rows: NDArray[np.int64]) -> Tensor:
        numbers = torch.from_numpy(rows).to(self._reuse.unconstrained.device)
        return self._reuse.read(numbers, lambda data, _: data).double()

    def _results(self, chunks: list[Chunk]) -> list[Tensor]:
        """The calls' results as the store would hold them, `[B, size]` each. They are not stored."""
        store, results = self._reuse.store, []
        for chunk, outcome in zip(chunks, self._calls.run(chunks, kept=False), strict=True):
            result = self._reuse.result_of(outcome)
            if result is None:
                result = torch.full((len(chunk.seeds), *store.shape), math.nan, device="cpu")
            store.require_shape(result.shape[1:])
            results.append(result.reshape(len(result), -1).cpu().double())
        return results

    def _refusal(self, sign: str) -> ValueError:
        store = self._reuse.store
        culprit = "simulator" if store.keep == "data" else "simulator or summary"
        return ValueError(
            f"{store} holds rows from another {culprit}: {sign}. Give this one a store of its own. "
            "To fit the stored rows alone, pass None as the simulator."
        )


def _chance(differences: Tensor) -> float:
    """A bound on the chance that symmetric `[n, k]` differences lean so far to one side in any column."""
    z = differences.sum(0) / differences.norm(dim=0).clamp_min(1e-300)
    return 2 * len(z) * math.exp(-float(z.square().max()) / 2)
