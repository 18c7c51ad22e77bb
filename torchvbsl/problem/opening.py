"""From what the user passed as `simulations` to a store."""

from os import PathLike
from pathlib import Path
from typing import Any

from torchvbsl.simulation.simulations import Simulations
from torchvbsl.simulation.tables import SUFFIXES, read_table


def keeps_data(simulations: Any) -> bool:
    """True for a table too, which may hold either."""
    if isinstance(simulations, str | PathLike) and Path(simulations).expanduser().is_dir():
        simulations = Simulations(simulations)
    return getattr(simulations, "keep", "data") == "data"


def open_store(simulations: Any, names: list[str], data_size: int, summarized: bool) -> Simulations:
    """A table is read into memory, and is left as it is. Its rows are summaries if they cannot be data."""
    if isinstance(simulations, Simulations):
        return simulations
    if not isinstance(simulations, str | PathLike):
        raise TypeError(
            "simulations must be a Simulations, or the path of one or of a table, "
            f"not {type(simulations).__name__}."
        )
    path = Path(simulations).expanduser()
    if path.is_dir() or path.suffix.lower() not in SUFFIXES:
        return Simulations(path)
    theta, data, _ = read_table(path, names)
    if data.shape[1] != data_size and not summarized:
        raise ValueError(
            f"{path} has {data.shape[1]} columns beside the parameters, but the observation has {data_size} "
            "numbers. Remove the columns that are not simulated data."
        )
    store = Simulations(keep="data" if data.shape[1] == data_size else "summaries")
    store.add(theta, data, names)
    return store
