"""Functions on vectors that several neurons' kernels use."""

import math
from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem
from numpy import ndarray

from snnlab.kernels.cpu.simd import WIDE, load_wide, magnitude, store, where
from snnlab.kernels.cpu.threads import compiled, inlined
from snnlab.kernels.layout import ARCTAN, FAST_SIGMOID


@compiled
def flushed(x: Any) -> Any:
    """Zero in place of values about to turn denormal, on which many CPUs crawl."""
    return where(magnitude(x) < 1e-30, 0, x)


@compiled
def slope(kind: int, scale: Any, potential: Any, level: Any) -> Any:
    if kind == ARCTAN:
        x = (potential - level) * (scale * (math.pi / 2))
        return (scale * 0.5) / (1 + x * x)
    if kind == FAST_SIGMOID:
        x = 1 + scale * magnitude(potential - level)
        return 1 / (x * x)
    x = 1 - magnitude(potential / level - 1)
    return where(x > 0, scale * x, 0)


@inlined
def load_rows(like: Any, array: ndarray, at: int, stride: int, count: int) -> Any:
    """A tuple as long as `like`, of wide vectors that lie `stride` apart."""
    for row in range(len(like)):
        like = tuple_setitem(like, row, load_wide(array, at + row * stride, count))
    return like


@inlined
def store_rows(rows: Any, array: ndarray, at: int, stride: int, count: int = WIDE) -> None:
    for row in range(len(rows)):
        store(array, at + row * stride, count, flushed(rows[row]))
