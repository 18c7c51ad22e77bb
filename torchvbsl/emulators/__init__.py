"""Models of the simulator, `p(s | θ)`, fitted to stored simulations."""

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
