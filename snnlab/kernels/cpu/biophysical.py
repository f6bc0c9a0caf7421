"""The loop over time for `kernels.equations` on the CPU. It is compiled once for each neuron."""

import functools
from typing import Any

import numba
import numpy as np
from numpy import ndarray
from torch import Tensor

from snnlab.kernels.biophysical import Model
from snnlab.kernels.cpu import simd
from snnlab.kernels.cpu.memory import flat
from snnlab.kernels.cpu.pointwise import load_rows, slope, store_rows
from snnlab.kernels.cpu.simd import WIDE, copies, filled, load_wide, store, where
from snnlab.kernels.cpu.threads import share, thread_count, threaded
from snnlab.kernels.equations import EQUATIONS, rebound

_PER_THREAD = 1 << 13

# `_kernel` gives these their values, in a copy of the loops for each neuron.
step: Any = None
back: Any = None
VARIABLES = 0


def vectorised(equation: Any) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(rebound(equation, xp=simd))


@functools.cache
def _kernel(loop: Any, name: str) -> Any:
    own = EQUATIONS[name]
    names = {"step": vectorised(own.step), "back": vectorised(own.back), "VARIABLES": own.variables}
    return threaded(rebound(loop, f"_{name}", **names))


def _launch(loop: Any, model: Model, tensors: tuple[Tensor, ...], *settings: float) -> None:
    size = tensors[0].shape[1]
    parts = thread_count(min(size // WIDE, size * model.steps // _PER_THREAD))
    arrays = tuple(flat(tensor) for tensor in tensors)
    _kernel(loop, model.name)(parts, model.constants, model.steps, size, *settings, *arrays)


def forward(model: Model, *tensors: Tensor) -> None:
    _launch(_forward, model, tensors)


def backward(model: Model, *tensors: Tensor) -> None:
    _launch(_backward, model, tensors, model.surrogate, model.surrogate_scale)


def _forward(
    part: int,
    parts: int,
    p: Any,
    steps: int,
    size: int,
    drive: ndarray,
    inhibition: ndarray,
    start: ndarray,
    spikes: ndarray,
    end: ndarray,
) -> None:
    drive_stride, inhibition_stride = size * (len(drive) > size), size * (len(inhibition) > size)
    zero = load_wide(start, 0, 0)
    like = copies(zero, VARIABLES)
    first, last = share(-(-size // WIDE), part, parts)
    for t in range(steps):
        for at in range(first * WIDE, last * WIDE, WIDE):
            left = size - at
            state = load_rows(like, end if t else start, at, size, left)
            x = load_wide(drive, t * drive_stride + at, left)
            state, level = step(
                state, x, load_wide(inhibition, t * inhibition_stride + at, left), p
            )
            store(spikes, t * size + at, left, where(level > 1, 1, zero))
            store_rows(state, end, at, size, left)


def _backward(
    part: int,
    parts: int,
    p: Any,
    steps: int,
    size: int,
    surrogate: int,
    scale: float,
    drive: ndarray,
    inhibition: ndarray,
    start: ndarray,
    grad: ndarray,
    grad_end: ndarray,
    grad_drive: ndarray,
    grad_inhibition: ndarray,
    grad_start: ndarray,
) -> None:
    drive_stride, inhibition_stride = size * (len(drive) > size), size * (len(inhibition) > size)
    zero, extent = load_wide(start, 0, 0), (VARIABLES + 1) * WIDE
    like = copies(zero, VARIABLES)
    past = np.empty((steps + 1) * extent, start.dtype)  # each step's state, then its level
    first, last = share(-(-size // WIDE), part, parts)
    for at in range(first * WIDE, last * WIDE, WIDE):
        left = size - at
        store_rows(load_rows(like, start, at, size, left), past, 0, WIDE, WIDE)
        for t in range(steps):
            x = load_wide(drive, t * drive_stride + at, left)
            held = load_wide(inhibition, t * inhibition_stride + at, left)
            state, level = step(load_rows(like, past, t * extent, WIDE, WIDE), x, held, p)
            store(past, (t + 1) * extent - WIDE, WIDE, level)
            store_rows(state, past, (t + 1) * extent, WIDE, WIDE)
        for t in range(steps - 1, -1, -1):
            x_at, held_at = t * drive_stride + at, t * inhibition_stride + at
            level = load_wide(past, (t + 1) * extent - WIDE, WIDE)
            steepness = slope(surrogate, filled(zero, scale), level, filled(zero, 1))
            by_state, by_x, by_held = back(
                load_rows(like, past, t * extent, WIDE, WIDE),
                load_wide(drive, x_at, left),
                load_wide(inhibition, held_at, left),
                p,
                level,
                load_rows(like, grad_end if t == steps - 1 else grad_start, at, size, left),
                load_wide(grad, t * size + at, left) * steepness,
            )
            store_rows(by_state, grad_start, at, size, left)
            store(grad_drive, x_at, left, load_wide(grad_drive, x_at, left) + by_x)
            store(
                grad_inhibition, held_at, left, load_wide(grad_inhibition, held_at, left) + by_held
            )
