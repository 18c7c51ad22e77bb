"""Emulators: models of the simulator, `p(s | θ)`, fitted to stored simulations.

A row is one simulation: a θ and its summaries `s`. It is valid if the simulation succeeded, and near if its θ
lies where the posterior may be. In shapes, `n` counts rows, `B` points θ, `p` parameters and `d` summaries.
`q` is the length of θ in both coordinates: unconstrained, then in the user's units.
"""

from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows
from torchvbsl.emulators.gaussian_process import GaussianProcess
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.neural import Neural
from torchvbsl.emulators.polynomial import Polynomial
from torchvbsl.emulators.readings import Readings
from torchvbsl.emulators.structures import IndependentValues, Neighbourhoods

EMULATORS: dict[str, type[EmulatorSettings]] = {
    "polynomial": Polynomial,
    "gaussian_process": GaussianProcess,
    "neural": Neural,
    "readings": Readings,
    "sample": IndependentValues,
    "series": Neighbourhoods,
    "image": Neighbourhoods,
}

__all__ = [
    "EMULATORS",
    "Emulator",
    "EmulatorModule",
    "EmulatorSettings",
    "GaussianProcess",
    "IndependentValues",
    "Neighbourhoods",
    "Neural",
    "Polynomial",
    "Readings",
    "Rows",
]
