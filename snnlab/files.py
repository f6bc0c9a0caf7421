"""Writing files so that a crash or a full disk leaves the old one whole."""

import contextlib
import csv
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

__all__: list[str] = []


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def csv_writer(path: Path, errors: str = "strict") -> Iterator[Any]:
    """A `csv.writer` of UTF-8, whose file takes the place of `path` once it is complete."""
    with (
        replacing(path) as partial,
        partial.open("w", newline="", encoding="utf-8", errors=errors) as file,
    ):
        yield csv.writer(file)


def as_text(cell: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    if cell.lstrip()[:1] not in ("=", "+", "-", "@") and cell[:1] not in ("\t", "\r"):
        return cell
    try:
        float(cell)
    except ValueError:
        return f"'{cell}"
    return cell
