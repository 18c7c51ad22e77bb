"""The built-in models: `MODELS[name]().build(data)` gives the arguments of `fit`."""

from torchvbsl.models.base import Data, Model, ModelSettings
from torchvbsl.models.cell import Cell
from torchvbsl.models.g_and_k import GAndK, exchange_rate_returns
from torchvbsl.models.influenza import Influenza
from torchvbsl.models.lynx_hare import LynxHare
from torchvbsl.models.ma2 import MA2
from torchvbsl.models.normal_location import NormalLocation
from torchvbsl.models.stable import Stable
from torchvbsl.models.toad import Toad

MODELS: dict[str, type[ModelSettings]] = {
    "normal_location": NormalLocation,
    "g_and_k": GAndK,
    "stable": Stable,
    "cell": Cell,
    "ma2": MA2,
    "toad": Toad,
    "influenza": Influenza,
    "lynx_hare": LynxHare,
}

__all__ = [
    "MA2",
    "MODELS",
    "Cell",
    "Data",
    "GAndK",
    "Influenza",
    "LynxHare",
    "Model",
    "ModelSettings",
    "NormalLocation",
    "Stable",
    "Toad",
    "exchange_rate_returns",
]
