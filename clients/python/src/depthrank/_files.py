"""Answers that are saved as files."""

import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

FilePath = str | os.PathLike[str]

SNAPSHOT_MEDIA_TYPE = "application/octet-stream"
SCAN_MEDIA_TYPES = {".las": "application/vnd.las", ".laz": "application/vnd.laszip", ".ply": "application/x-ply"}
TABLE_MEDIA_TYPES = {
    ".csv": "text/csv",
    ".parquet": "application/vnd.apache.parquet",
    ".arrow": "application/vnd.apache.arrow.file",
    ".feather": "application/vnd.apache.arrow.file",
    ".arrows": "application/vnd.apache.arrow.stream",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


def media_type_of(path: FilePath, by_extension: Mapping[str, str]) -> str:
    extension = Path(path).suffix.lower()
    if extension not in by_extension:
        known = ", ".join(by_extension)
        raise ValueError(f"the extension of {os.fspath(path)!r} names no format for this answer; use one of {known}")
    return by_extension[extension]


def write_atomically(path: FilePath, chunks: Iterable[bytes]) -> None:
    """After a failure or a crash, the path holds either what it held before or all of the chunks."""
    destination = Path(path).expanduser().resolve()
    if destination.exists() and not destination.is_file():
        raise ValueError(f"{os.fspath(path)!r} is not a regular file")
    temporary = destination.with_name(f".depthrank-{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            # A private file stays private when it is replaced.
            with suppress(FileNotFoundError):
                shutil.copymode(destination, temporary)
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)
