"""Many readings with independent noise around a mean that θ moves, as in a regression or a noisy curve."""

from torchvbsl.emulators.readings.emulator import Readings

__all__ = ["Readings"]
