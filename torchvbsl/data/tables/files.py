"""A file's bytes, within the size limit and out of a zip or gzip archive."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from torchvbsl.data.tables.cells import shown

MAX_BYTES = 256 * 10**6
"""The size of the largest file that is read. The limit applies to the unpacked contents too."""
ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_TABLES = (".csv", ".tsv", ".xlsx")


def check_size(path: Path) -> None:
    """Refuses a file that is too large, or a zip whose contents are, before any of it is read."""
    _refuse_over_limit(path.stat().st_size, "")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _refuse_over_limit(sum(member.file_size for member in archive.infolist()), " unpacked")


def read_content(path: Path) -> bytes:
    """The bytes of a table or a workbook, unpacked if the file is a zip or gzip archive."""
    try:
        check_size(path)
        content = path.read_bytes()
        if content.startswith(_GZIP):  # Its stated size wraps round at 4 GB, and so is no guide.
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
            _refuse_over_limit(len(content), " or more unpacked")
        elif content.startswith(ZIP):
            with zipfile.ZipFile(path) as archive:
                content = content if _is_workbook(archive) else archive.read(_only_table(archive))
        if content.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                _refuse_over_limit(sum(member.file_size for member in archive.infolist()), " unpacked")
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(
            "This archive or workbook is damaged, or has a password. Save the table again as CSV or .xlsx."
        ) from error
    return content


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether the archive has the member that marks an Office or OpenDocument file."""
    return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def _only_table(archive: zipfile.ZipFile) -> str:
    """The name of the archive's only table, or of its only file. The hidden files of macOS are ignored."""
    names = [name for name in archive.namelist() if name[-1:] != "/" and PurePosixPath(name).name[:1] != "."]
    tables = [name for name in names if name.lower().endswith(_TABLES)] or names
    if len(tables) != 1:
        listed = ", ".join(map(shown, tables[:8])) or "nothing"
        raise ValueError(f"The archive must hold one table, but holds {listed}. Unpack it, and name one.")
    return tables[0]


def _refuse_over_limit(size: int, state: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds {size / 1e6:,.0f} MB{state}, over the limit of {MAX_BYTES // 10**6} MB. "
            "Save only the rows and columns that you need."
        )
