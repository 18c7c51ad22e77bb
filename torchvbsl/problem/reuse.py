"""A fit's side of a `Simulations`: whether its rows are this simulator's, adding to it, and reading it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvbsl.problem.prior import Prior
from torchvbsl.run.calls import Calls, Finished
from torchvbsl.run.run import Run
from torchvbsl.simulation.agreement import REPEATS, differ, same
from torchvbsl.simulation.job import Chunk, Outcome
from torchvbsl.simulation.simulations import Simulations

if TYPE_CHECKING:
    from torchvbsl.simulation.parts import Part


class Reuse:
    """The rows that the store held when the run began, as its `Reserve`. Their data stay in the store."""

    def __init__(
        self, store: Simulations, prior: Prior, run: Run, grows: bool, columns: list[int] | None = None
    ) -> None:
        """If it `grows`, a resumed run also sees the rows that were added since.

        The store holds the parameters in these `columns`, if stated noise takes the others.
        """
        self.store, self._prior, self._run, self._grows = store, prior, run, grows
        self._columns = columns or list(range(len(prior.map.names)))
        self._own_names = [prior.map.names[column] for column in self._columns]
        self._names = [(store.names or self._own_names)[i] for i in store.columns_for(self._own_names)]
        self._parts: list[Part] = []
        if not run.checkpoint.track("reuse", self):
            self._index(store.parts(run.budget.require))

    def __len__(self) -> int:
        return int(self._edges[-1])

    def take(self, numbers: Tensor, summarize: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        summaries = self.read(numbers, summarize)
        self.used[numbers] = True
        return summaries

    def read(self, numbers: Tensor, convert: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Those rows, at least one, with `convert` applied to a block of data and its θ at a time."""
        rising, order = numbers.sort()
        places, blocks, done = self._places[rising.cpu().numpy()], [], 0
        owners = np.searchsorted(self._edges, places, "right") - 1
        for owner in np.unique(owners).tolist():
            for data in self._parts[owner].data(places[owners == owner] - self._edges[owner]):
                self._run.budget.require()
                theta = self._prior.map.to_user(self.unconstrained[rising[done : done + len(data)]])
                blocks.append(convert(torch.from_numpy(data), theta))
                done += len(data)
        return torch.cat(blocks)[order.argsort().to(blocks[0].device)]

    def add(self, finished: Finished) -> None:
        """The first call that is added is the reference by which other fits know the simulator."""
        results = [self._kept(outcome) for _, outcome in finished]
        valid = [(chunk, r) for (chunk, _), r in zip(finished, results, strict=True) if _has_shape(r)]
        if not (valid or self.store.facts):
            return
        blank = valid[0][1][:1] if valid else torch.zeros(1, *self.store.shape, device="cpu")
        data = [
            r.cpu()
            if _has_shape(r)
            else torch.full((len(chunk.seeds), *blank.shape[1:]), math.nan, device="cpu")
            for (chunk, _), r in zip(finished, results, strict=True)
        ]
        theta = torch.cat([chunk.theta for chunk, _ in finished])
        seeds = np.concatenate([chunk.seeds for chunk, _ in finished])
        self.store.append(theta[:, self._columns], torch.cat(data), self._own_names, seeds)
        if "reference_call" not in self.store.facts and valid:
            chunk, result = valid[0]
            reference_call = {
                "theta": chunk.theta[:, self._columns].tolist(),
                "seeds": chunk.seeds.tolist(),
                "sample": _sample(result),
            }
            self.store.note(
                reference_call=reference_call | {"names": self._own_names, "dtype": str(chunk.theta.dtype)}
            )

    def verify(self, calls: Calls) -> None:
        """Refuses a simulator that did not make the stored rows. If a seed fixes it, one call tells."""
        if not len(self):
            return
        reference_call = self.store.facts.get("reference_call")
        if reference_call is not None and self._run.budget.remaining >= 2 * len(reference_call["seeds"]):
            names = self._own_names
            columns = (
                [reference_call["names"].index(n) for n in names]
                if set(names) == set(reference_call["names"])
                else ...
            )
            theta = torch.tensor(
                reference_call["theta"], dtype=self._prior.map.dtype, device=self._prior.device
            )
            chunk = Chunk(
                self._with_noise_parameters(theta[:, columns]), np.array(reference_call["seeds"], np.uint64)
            )
            first = self._sampled(calls.run([chunk], kept=False)[0])
            if same(_as_tensor(reference_call["sample"]), first):
                return
            if same(first, self._sampled(calls.run([chunk], kept=False)[0])) and _same_precision(
                reference_call, theta
            ):
                raise self._refusal("the same theta and seed now give another result")
        if len(self.unconstrained) and self._run.budget.remaining >= 4 * REPEATS and self._differs(calls):
            raise self._refusal("at the same theta, its results are unlike the stored ones")

    def _differs(self, calls: Calls) -> bool:
        numbers = (
            torch.linspace(0, len(self.unconstrained) - 1, REPEATS, device="cpu")
            .long()
            .to(self.unconstrained.device)
        )
        stored = self.read(numbers, lambda data, _: data)
        theta, twins = self._prior.map.to_user(self.unconstrained[numbers]), []
        for _ in range(2):
            chunks = calls.cut(theta)
            outcomes = calls.run(chunks, kept=False)
            rows = [
                self._flat(o, len(c.seeds), stored.shape[1]) for c, o in zip(chunks, outcomes, strict=True)
            ]
            twins.append(torch.cat(rows))
        return differ(stored, *twins)

    def _flat(self, outcome: Outcome, count: int, size: int) -> Tensor:
        result = self._kept(outcome)
        if result is None or not _has_shape(result):
            return torch.full((count, size), math.nan, dtype=torch.float64, device="cpu")
        self.store.require_shape(result.shape[1:])
        return result.reshape(count, size).cpu().double()

    def _refusal(self, sign: str) -> ValueError:
        culprit = "simulator" if self.store.keep == "data" else "simulator or summary"
        return ValueError(
            f"{self.store} holds rows from another {culprit}: {sign}. Give this one a store of its own. "
            "To fit the stored rows alone, pass None as the simulator."
        )

    def _kept(self, outcome: Outcome) -> Any:
        return outcome.values if outcome.data is None else outcome.data

    def _sampled(self, outcome: Outcome) -> Tensor | None:
        result = self._kept(outcome)
        if not _has_shape(result):
            return None
        self.store.require_shape(result.shape[1:])
        return _as_tensor(_sample(result))

    def _index(self, parts: list["Part"]) -> None:
        """Leaves out the rows that the prior forbids, and those that two processes both made."""
        self._parts, self._edges = parts, np.cumsum([0, *map(len, parts)])
        blocks = [(np.zeros((0, len(self._names))), np.zeros(0, np.int64))]
        for part in parts:
            self._run.budget.require()
            blocks.append((part.theta(self._names), part.seeds()))
        theta, seeds = map(np.concatenate, zip(*blocks, strict=True))
        repeated = pd.Series(seeds).duplicated().to_numpy() & (seeds != 0)
        values = self._with_noise_parameters(torch.from_numpy(theta).to(self._prior.device))
        mapping = self._prior.map
        usable = torch.from_numpy(~repeated).to(values.device)
        if len(values):
            usable &= mapping.contains(values)
        self._places = usable.nonzero()[:, 0].cpu().numpy()
        self.unconstrained = (
            mapping.spread(values[usable]) if usable.any() else values.new_zeros(0, self._prior.dim)
        )
        self.used = torch.zeros(len(self.unconstrained), dtype=torch.bool, device=values.device)

    def _with_noise_parameters(self, stored: Tensor) -> Tensor:
        """All parameters. A clean run holds for any of the noise's, so those are drawn from the prior."""
        if len(self._columns) == len(self._prior.map.names):
            return stored
        theta = self._prior.map.to_natural(self._prior.sample(len(stored) + 1, 0))[1:].to(stored)
        theta[:, self._columns] = stored
        return theta

    def state_dict(self) -> dict[str, Any]:
        places = torch.from_numpy(self._places[self.used.cpu().numpy()])
        return {"parts": "/".join(part.name for part in self._parts), "used": places}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        parts = {part.name: part for part in self.store.parts(self._run.budget.require)}
        names = state["parts"].split("/")
        if missing := [name for name in names if name and name not in parts]:
            raise ValueError(
                f"{self.store} lacks rows that the checkpoint points to, such as {missing[0]}. "
                "Pass the store that the run began with, or choose another run_dir."
            )
        earlier = [parts.pop(name) for name in names if name]
        self._index(earlier + list(parts.values()) * self._grows)
        self.used = torch.from_numpy(np.isin(self._places, state["used"].cpu().numpy())).to(
            self.unconstrained.device
        )


def _has_shape(result: Tensor | None) -> bool:
    """A call whose rows all failed may return bare NaNs, or nothing."""
    return result is not None and not bool(result.isnan().all())


def _sample(result: Tensor) -> list[float | None]:
    """Up to about 64 numbers from all over it, as JSON can hold them."""
    values = result.flatten()
    return [v if math.isfinite(v) else None for v in values[:: 1 + len(values) // 64].double().tolist()]


def _as_tensor(sample: list[float | None]) -> Tensor:
    return torch.from_numpy(np.array(sample, np.float64))


def _same_precision(reference_call: dict[str, Any], theta: Tensor) -> bool:
    """torch draws other noise in another dtype, so only then does another result prove anything."""
    return reference_call["dtype"] == str(theta.dtype)
