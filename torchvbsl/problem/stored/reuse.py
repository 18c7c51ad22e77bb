"""A fit's side of a `Simulations`: which stored rows it can use, reading them, and adding its own."""

import errno
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.data.labels import stored_order
from torchvbsl.priors.prior import Prior
from torchvbsl.run.calls import Calls, Finished
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Chunk, Outcome, describe
from torchvbsl.simulation.seeds import generator_name
from torchvbsl.simulation.stores.copies import are_copies, row_keys
from torchvbsl.simulation.stores.files import Contents
from torchvbsl.simulation.stores.parts import CALL, DEVICE, SEED, TIMEOUT, Provenance
from torchvbsl.simulation.stores.simulations import Simulations

_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


class Reuse:
    """The usable rows that the store held when the run began, with the interface of `StoredRows`.

    Their data stay on disk until they are read. An argument called `numbers` holds indices of these rows.

    Args:
        grows: Whether a resumed run also sees the rows that were added since.
        columns: The parameters that the store holds, if stated noise takes the others.
        labels: The names of the numbers in one of this fit's rows, if they have any.
        timeout: The seconds after which this fit ends a call.
    """

    def __init__(
        self,
        store: Simulations,
        prior: Prior,
        run: Run,
        grows: bool,
        columns: list[int] | None = None,
        labels: Sequence[str] | None = None,
        timeout: float | None = None,
    ) -> None:
        self.store, self._prior, self._run, self._grows, self._timeout = store, prior, run, grows, timeout
        self._columns = columns or list(range(len(prior.map.names)))
        self._own_names = [prior.map.names[column] for column in self._columns]
        self._names = [(store.names or self._own_names)[i] for i in store.columns_for(self._own_names)]
        self._labels, self._order = labels, self._column_order(labels)
        self._is_set_aside = self._is_read_only = False
        if not run.checkpoint.track("reuse", self):
            self._index(store.contents(run.budget.require))
            self.salt = len(self._contents)
            """A number mixed into the fit's seeds, so that it repeats none of the stored rows' noise."""

    def __len__(self) -> int:
        return len(self._contents)

    def take(self, numbers: Tensor, summarize: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The summaries of the rows `numbers`, which then count as used."""
        summaries = self.read(numbers, summarize)
        self.used[numbers] = True
        if (overran := self._timeouts[numbers.cpu().numpy()] > 0).any():
            self._run.note_timeout(int(overran.sum()), describe(self.theta[numbers.cpu()[overran]][:1]))
        return summaries

    def read(self, numbers: Tensor, convert: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Reads the rows `numbers`, at least one, and applies `convert(data, theta)` to a block at a time."""
        rising, order = numbers.sort()
        blocks, found = [], []
        for places, data in self._contents.blocks(self._places[rising.cpu().numpy()]):
            self._run.budget.require()
            found.append(torch.from_numpy(places).to(order.device))
            theta = self._prior.map.to_user(self.unconstrained[rising[found[-1]]])
            blocks.append(
                convert(torch.from_numpy(data if self._order is None else data[:, self._order]), theta)
            )
        return torch.cat(blocks)[order[torch.cat(found)].argsort().to(blocks[0].device)]

    def add(self, finished: Finished) -> None:
        """Stores the rows of finished calls, with the seeds and device that it takes to repeat each call."""
        results = [self.result_of(outcome) for _, outcome in finished]
        valid = [result for result in results if result is not None]
        if self._is_set_aside or self._is_read_only or not (valid or self.store.facts):
            return
        shape = valid[0].shape[1:] if valid else self.store.shape
        chunks, sizes = [chunk for chunk, _ in finished], [len(chunk.seeds) for chunk, _ in finished]
        data = torch.cat(
            [
                torch.full((size, *shape), math.nan, device="cpu") if result is None else result.cpu()
                for size, result in zip(sizes, results, strict=True)
            ]
        )
        data = data if self._order is None else data.reshape(len(data), -1)[:, np.argsort(self._order)]
        made = Provenance(
            np.concatenate([chunk.seeds for chunk in chunks]),
            np.array([chunk.seeds[0] for chunk in chunks]).view(np.int64).repeat(sizes),
            np.repeat([(self._timeout or 0.0) * float(outcome.timed_out) for _, outcome in finished], sizes),
            generator_name(chunks[0].theta),
        )
        theta = torch.cat([chunk.theta for chunk in chunks])[:, self._columns]
        has_labels = not self.store.facts and len(self._labels or ()) == math.prod(shape)
        try:
            self.store.append(theta, data, self._own_names, self._labels if has_labels else None, made)
        except OSError as error:
            if error.errno not in _READ_ONLY:
                raise
            self._is_read_only = True
            self._run.warn(f"{self.store} cannot be written, so this fit's new simulations are not kept.")

    def result_of(self, outcome: Outcome) -> Tensor | None:
        """What the store keeps of a call. None if all its rows failed, since they may then lack a shape."""
        result = outcome.values if outcome.data is None else outcome.data
        return None if result is None or bool(result.isnan().all()) else result

    def repeatable_calls(self) -> NDArray[np.int64]:
        """The first seed of each row's call, `[n]`, or 0 where the whole call cannot be repeated here."""
        calls, seeds, devices = (self._contents.column(name) for name in (CALL, SEED, DEVICE))
        if first := self.store.facts.get("reference_call"):  # An earlier release recorded this call alone.
            known = np.array(first["seeds"], np.uint64).view(np.int64)
            calls, devices = np.where(np.isin(seeds, known), known[0], calls), devices.copy()
            devices[np.isin(seeds, known)] = f"cpu {first['dtype']}"
        is_unusable = devices != generator_name(self.theta.to(self._prior.device, self._prior.map.dtype))
        is_unusable[np.setdiff1d(np.arange(len(calls)), self._places[self._timeouts == 0])] = True
        return np.where(np.isin(calls, calls[is_unusable]), 0, calls)[self._places]

    def chunk_of(self, numbers: NDArray[np.int64]) -> Chunk:
        """The chunk that has the θ and seeds of the rows `numbers`."""
        theta = self.theta[numbers].to(self._prior.device, self._prior.map.dtype)
        return Chunk(theta, self.seeds[numbers].view(np.uint64))

    def retry_timeouts(self, calls: Calls) -> None:
        """Reruns stored calls that overran a shorter timeout than this fit's, on up to half the budget."""
        overran = np.flatnonzero((self._timeouts > 0) & (self._timeouts < (self._timeout or math.inf)))
        overran = overran[: int(min(len(overran), self._run.budget.remaining / 2))]
        if len(overran) and not self._is_set_aside:
            owners = self._contents.column(CALL)[self._places[overran]]
            calls.run([self.chunk_of(overran[owners == call]) for call in pd.unique(owners)])
            self._index(self.store.contents(self._run.budget.require, self._contents.additions))

    def set_aside(self) -> None:
        """Leaves the store alone from now on: the fit neither reads its rows nor adds to them."""
        self._is_set_aside = True
        self._index(self.store.contents(others=False))

    def _column_order(self, labels: Sequence[str] | None) -> list[int] | None:
        """The store's column for each number of this fit's rows. None if they are in the same order."""
        stored = self.store.labels
        if labels is None or stored is None or len(labels) != len(stored) or list(labels) == stored:
            return None
        try:
            return stored_order(labels, stored, str(self.store).replace("The", "the", 1))
        except ValueError:
            # Rows that a fit stored bear its observation's labels. The simulator will test them.
            if self._grows or "columns" in self.store.facts or not self.store.contents().column(SEED).any():
                raise
            return None

    def _index(self, contents: Contents) -> None:
        """Finds the usable rows: those that the prior allows, each once."""
        self._contents, mapping = contents, self._prior.map
        theta, seeds, timeouts = contents.theta(self._names), contents.column(SEED), contents.column(TIMEOUT)
        # Of the rows with one seed, the first that returned counts, or else the one that ran longest.
        ranking = np.argsort(np.where(timeouts > 0, -timeouts, -math.inf), kind="stable")
        is_repeat = pd.Series(seeds[ranking]).duplicated().to_numpy()[ranking.argsort()] & (seeds != 0)
        is_repeat[self._copies(theta, seeds == 0)] = True
        values = self._with_noise_parameters(torch.from_numpy(theta).to(self._prior.device))
        usable = torch.from_numpy(~is_repeat).to(values.device)
        if len(values):
            usable &= mapping.contains(values)
        self._places = usable.nonzero()[:, 0].cpu().numpy()
        self.theta, self.seeds = values[usable].cpu(), seeds[self._places]
        self._timeouts = timeouts[self._places]
        self.unconstrained = (
            mapping.spread(values[usable]) if usable.any() else values.new_zeros(0, self._prior.dim)
        )
        self.used = torch.zeros(len(self.unconstrained), dtype=torch.bool, device=values.device)

    def _copies(self, theta: NDArray[np.float64], is_foreign: NDArray[np.bool_]) -> NDArray[np.int64]:
        """The indices of the rows that were made elsewhere and are copies of earlier ones."""
        keys = row_keys(theta)
        rows = np.flatnonzero(pd.Series(keys).duplicated(keep=False).to_numpy() & is_foreign)
        results, valid = np.zeros(len(rows), np.uint64), np.zeros(len(rows), bool)
        for places, data in self._contents.blocks(rows):
            results[places], valid[places] = row_keys(data), ~np.isnan(data).all(1)
        if len(copies := rows[are_copies(keys[rows], results, valid)]):
            self._run.notice(f"{len(copies):,} stored rows are copies of others, and count once.")
        return copies

    def _with_noise_parameters(self, stored: Tensor) -> Tensor:
        """Completes the stored θ with prior draws of the noise's parameters, which affect no clean run."""
        if len(self._columns) == len(self._prior.map.names):
            return stored
        theta = self._prior.map.to_parameters(self._prior.sample(len(stored) + 1, 0))[1:].to(stored)
        theta[:, self._columns] = stored
        return theta

    def state_dict(self) -> dict[str, Any]:
        return {
            "parts": "/".join(self._contents.additions),
            "used": torch.from_numpy(self._places[self.used.cpu().numpy()]),
            "salt": self.salt,
            "set_aside": self._is_set_aside,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        earlier = list(filter(None, state["parts"].split("/")))
        self._index(self.store.contents(self._run.budget.require, earlier, self._grows))
        self.salt, self._is_set_aside = state.get("salt", len(self)), state.get("set_aside", False)
        self.used = torch.from_numpy(np.isin(self._places, state["used"].cpu().numpy())).to(
            self.unconstrained.device
        )
