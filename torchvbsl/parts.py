"""The methods and their parts by name, the same in Python and on the command line. It imports quickly."""

from torchvbsl.auto import Auto
from torchvbsl.baselines import ABC, BSLMCMC
from torchvbsl.emulators import EMULATORS
from torchvbsl.likelihoods import LIKELIHOODS
from torchvbsl.method import Method
from torchvbsl.variational.choices import FAMILIES, GRADIENTS, OPTIMIZERS
from torchvbsl.variational.trainer import TrainerSettings
from torchvbsl.variational.vbil import VBIL
from torchvbsl.variational.vbsl import VBSL, VBSLPaper

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "vbsl": VBSL,
    "vbsl_paper": VBSLPaper,
    "vbil": VBIL,
    "bsl_mcmc": BSLMCMC,
    "abc": ABC,
}

__all__ = ["EMULATORS", "FAMILIES", "GRADIENTS", "LIKELIHOODS", "METHODS", "OPTIMIZERS", "TrainerSettings"]
