"""Models of the simulator, `p(s | θ)`, fitted to stored simulations."""

from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows
from torchvbsl.emulators.neural import Neural
from torchvbsl.emulators.polynomial import Polynomial

EMULATORS: dict[str, type[EmulatorSettings]] = {"polynomial": Polynomial, "neural": Neural}

__all__ = ["EMULATORS", "Emulator", "EmulatorSettings", "Neural", "Polynomial", "Rows"]
