"""Buffers for the CPU kernels."""

import ctypes
import mmap
import sys

import numpy as np
import torch
from torch import Tensor

# glibc maps anything this large afresh on every call, and the page faults cost more than a kernel.
_ALWAYS_MAPPED = 32 << 20


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """`torch.empty`, on huge pages where small ones would be faulted in one by one."""
    buffer = torch.empty(shape, dtype=dtype, device="cpu")
    if sys.platform == "linux" and buffer.nbytes >= _ALWAYS_MAPPED:
        skip = -buffer.data_ptr() % mmap.PAGESIZE
        ctypes.CDLL(None).madvise(
            ctypes.c_void_p(buffer.data_ptr() + skip),
            ctypes.c_size_t(buffer.nbytes - skip),
            mmap.MADV_HUGEPAGE,
        )
    return buffer


def flat(tensor: Tensor) -> np.ndarray:
    """A tensor as a 1-D array, so that one compiled signature serves every shape."""
    return tensor.detach().contiguous().numpy().reshape(-1)
