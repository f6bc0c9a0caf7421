"""Keeps what is slow to compute from files on disk, keyed by its settings and its sources."""

import errno
import hashlib
import logging
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snnlab.files import replacing

log = logging.getLogger(__name__)


def cached_rows(
    files: Sequence[Path],
    compute: Callable[[Path], np.ndarray],
    settings: Sequence[Any],
    folder: str | Path | None,
) -> Tensor:
    """`compute(file)` for every file, stacked and mapped from disk, so memory stays flat.

    `settings` starts with a name, and holds all else that the result depends on.
    """
    digest = hashlib.sha256(repr(tuple(settings)).encode())
    for file in files:
        status = file.stat()
        digest.update(repr((str(file.absolute()), status.st_size, status.st_mtime_ns)).encode())
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "snnlab"
    path = Path(folder).expanduser() / f"{settings[0]}-{digest.hexdigest()[:20]}.npy"
    try:
        return _mapped(path)
    except (OSError, ValueError, EOFError):  # absent or damaged
        log.info("Reading %d files into %s", len(files), path)
    first = compute(files[0])
    header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(first))
    with replacing(path) as partial, partial.open("wb") as out:
        np.lib.format.write_array_header_1_0(out, {**header, "shape": (len(files), *first.shape)})
        out.write(first.tobytes())
        for file in files[1:]:
            out.write(compute(file).tobytes())
    return _mapped(path)


def _mapped(path: Path) -> Tensor:
    try:
        return torch.from_numpy(np.load(path, mmap_mode="c"))
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
    # Linux refuses a private writable map that is larger than memory, but not a read-only one.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.from_numpy(np.load(path, mmap_mode="r"))
