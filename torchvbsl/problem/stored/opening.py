"""Opens what the user passed as `simulations` as a store."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from torchvbsl.data.labels import stored_order
from torchvbsl.simulation.stores.simulations import Simulations
from torchvbsl.simulation.stores.tables import SUFFIXES, read_table


def keeps_data(simulations: Any) -> bool:
    """Whether the store holds raw data. It is true for a table too, which may hold either."""
    if isinstance(simulations, str | PathLike):
        path = Path(simulations).expanduser()
        simulations = Simulations(path) if path.is_dir() and not _is_table(path) else None
    return getattr(simulations, "keep", "data") == "data"


def open_store(
    simulations: Any, names: list[str], data_size: int, summarized: bool, labels: Sequence[str] | None
) -> Simulations:
    """Opens the store. A table is read into memory, as summaries if its rows are not the size of the data.

    `labels` are the names of the observed numbers, if they have any. They choose among a table's columns.
    """
    if isinstance(simulations, Simulations):
        return simulations
    if not isinstance(simulations, str | PathLike):
        raise TypeError(
            "simulations must be a Simulations, or the path of one or of a table, "
            f"not {type(simulations).__name__}."
        )
    path = Path(simulations).expanduser()
    if not _is_table(path):
        return Simulations(path)
    table = read_table(path, names, size=data_size)
    data, order = pd.DataFrame(table.data, columns=table.labels), None
    if labels is not None and data.shape[1] > data_size:
        with suppress(*[ValueError] * summarized):  # The columns may then be summaries.
            order = stored_order(labels, table.labels, str(path))
        if order is not None:
            unused = ", ".join(data.columns.delete(order)[:12])
            warnings.warn(f"{path.name}: Left out {unused}, which the observed data lack.", stacklevel=2)
            data = data.iloc[:, order]
    if data.shape[1] != data_size and not summarized:
        raise ValueError(
            f"{path} has {data.shape[1]} columns beside the parameters, but the observation has {data_size} "
            "numbers. Remove the columns that are not simulated data."
        )
    store = Simulations(keep="data" if data.shape[1] == data_size else "summaries")
    store.add(table.theta, data, names)
    return store


def _is_table(path: Path) -> bool:
    """Whether the path is a table's file, or a folder of Parquet parts that no store wrote."""
    if not path.is_dir():
        return path.suffix.lower() in SUFFIXES
    is_store = (path / "_store.json").exists() or any(path.glob(f"{'[0-9]' * 20}-*.parquet"))
    return not is_store and any(any(path.glob(pattern)) for pattern in ("*.parquet", "*=*/*.parquet"))
