"""The arrays of a NumPy file."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from torchvbsl.data.observations.settings import Data
from torchvbsl.data.tables.files import check_size


def is_numpy_file(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def read_arrays(path: Path) -> Data:
    """The arrays of an `.npz` file by name, or that of an `.npy` file as `values`."""
    check_size(path)
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"values": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            "The file is damaged, or holds pickled objects, which are never loaded. "
            "Save arrays of numbers with numpy.save or numpy.savez."
        ) from error
    if not arrays:
        raise ValueError("The file holds no arrays.")
    for name, array in arrays.items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} is not an array of real numbers. Save the file without it.")
    # torch takes no array in the other byte order.
    return {name: array.astype(array.dtype.newbyteorder("="), copy=False) for name, array in arrays.items()}
