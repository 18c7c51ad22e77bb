"""Keeping standard output from failing on characters that it cannot encode."""

import io
import sys


def escape_unencodable_output() -> None:
    """Has stdout print `\\u03b8` for a θ that it cannot encode, as in a cp1252 pipe on Windows."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
