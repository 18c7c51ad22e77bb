"""Opening a saved posterior or estimator."""

from os import PathLike
from pathlib import Path
from typing import Any

from torchvbsl import posterior
from torchvbsl.storage.versioned import kind_of


def load(path: str | PathLike[str]) -> Any:
    """Opens a saved `Posterior` or `Estimator`, from its file or its run's folder. No pickled code runs."""
    file = Path(path)
    if file.is_dir() and not (file / "posterior.pt").exists() and (file / "estimator.pt").exists():
        file = file / "estimator.pt"
    if file.is_file() and kind_of(file) == "estimator":
        from torchvbsl.api.amortized import Estimator  # This imports the whole default method.

        return Estimator.load(file)
    return posterior.load(file)
