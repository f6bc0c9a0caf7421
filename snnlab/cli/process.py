"""Settings for the whole process. The commands own theirs; the library leaves a user's alone."""

import ctypes
import logging
import platform

import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def keep_freed_memory() -> None:
    """Have glibc reuse large buffers. Mapping them afresh costs a page fault for every 4 kB."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def prepare() -> None:
    keep_freed_memory()
    # Adam's moments for silent inputs decay into denormal floats, on which many CPUs crawl.
    torch.set_flush_denormal(True)
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
