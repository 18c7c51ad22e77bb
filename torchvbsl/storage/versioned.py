"""Files that carry a format version and checksums, and open without running pickled code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchvbsl.storage.atomic import write_atomically


def save_versioned(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": f"torchvbsl.{kind}", "version": version, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def kind_of(path: Path) -> str | None:
    """The `kind` that `save_versioned` wrote at `path`, or None for any other file. No tensor is read."""
    try:
        return str(torch.load(path, map_location="meta", weights_only=True)["format"]).removeprefix(
            "torchvbsl."
        )
    except Exception:  # `load_versioned` says what is wrong.
        return None


def load_versioned(path: Path, kind: str, newest: int, device: torch.device | str = "cpu") -> dict[str, Any]:
    """Reads a file of this `kind`. Refuses one that is damaged, or whose version is above `newest`."""
    with path.open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # `torch.load` does not verify checksums.
                raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location=device, weights_only=True)
        except Exception:
            # torch's own message would advise loading with pickles allowed.
            raise ValueError(f"{path} is not a torchvbsl {kind}, or it is damaged.") from None
    if not isinstance(content, dict) or content.get("format") != f"torchvbsl.{kind}":
        raise ValueError(f"{path} is not a torchvbsl {kind}.")
    if content["version"] > newest:
        raise ValueError(
            f"{path} has {kind} format version {content['version']}, and this torchvbsl reads "
            f"up to version {newest}. Upgrade torchvbsl."
        )
    return content
