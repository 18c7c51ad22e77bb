"""Bayesian inference for models that can be simulated but have no usable likelihood."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchvbsl.api.amortized import Estimator, amortize
    from torchvbsl.api.callbacks import StepSizeMonitor
    from torchvbsl.api.diagnostics import diagnose
    from torchvbsl.api.fitting import fit
    from torchvbsl.api.lightning_module import VariationalBayes
    from torchvbsl.api.loading import load
    from torchvbsl.api.many import fit_many
    from torchvbsl.auto import Auto
    from torchvbsl.baselines import ABC, BSLMCMC
    from torchvbsl.likelihoods import Estimated, PlugIn, RobustMean, RobustVariance, Semiparametric
    from torchvbsl.posterior import Posterior
    from torchvbsl.posterior.comparison import compare
    from torchvbsl.priors.per_group import per_group
    from torchvbsl.problem.adapters import per_dataset
    from torchvbsl.run.run import InferenceWarning
    from torchvbsl.simulation.seeded import per_draw
    from torchvbsl.simulation.stores.simulations import Simulations
    from torchvbsl.variational.trainer import TrainerSettings
    from torchvbsl.variational.vbil import VBIL
    from torchvbsl.variational.vbsl import VBSL, VBSLPaper

__version__ = "0.1.0"

# Each name is loaded on first use, so that `import torchvbsl.optim` costs no more than torch.
_HOMES = {
    "ABC": "baselines",
    "Auto": "auto",
    "BSLMCMC": "baselines",
    "Estimated": "likelihoods",
    "Estimator": "api.amortized",
    "InferenceWarning": "run.run",
    "PlugIn": "likelihoods",
    "Posterior": "posterior",
    "RobustMean": "likelihoods",
    "RobustVariance": "likelihoods",
    "Semiparametric": "likelihoods",
    "Simulations": "simulation.stores.simulations",
    "VBIL": "variational.vbil",
    "VBSL": "variational.vbsl",
    "VBSLPaper": "variational.vbsl",
    "StepSizeMonitor": "api.callbacks",
    "TrainerSettings": "variational.trainer",
    "VariationalBayes": "api.lightning_module",
    "amortize": "api.amortized",
    "compare": "posterior.comparison",
    "diagnose": "api.diagnostics",
    "fit": "api.fitting",
    "fit_many": "api.many",
    "load": "api.loading",
    "per_dataset": "problem.adapters",
    "per_draw": "simulation.seeded",
    "per_group": "priors.per_group",
}
_PACKAGES = ("emulators", "families", "gradients", "likelihoods", "models", "optim", "parts")
__all__ = [
    "ABC",
    "BSLMCMC",
    "VBIL",
    "VBSL",
    "Auto",
    "Estimated",
    "Estimator",
    "InferenceWarning",
    "PlugIn",
    "Posterior",
    "RobustMean",
    "RobustVariance",
    "Semiparametric",
    "Simulations",
    "StepSizeMonitor",
    "TrainerSettings",
    "VBSLPaper",
    "VariationalBayes",
    "amortize",
    "compare",
    "diagnose",
    "fit",
    "fit_many",
    "load",
    "per_dataset",
    "per_draw",
    "per_group",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"torchvbsl.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchvbsl' has no attribute {name!r}")
    return getattr(import_module(f"torchvbsl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
