# mypy: allow-untyped-defs
"""The loop over time for `kernels.equations` in Triton."""

import contextlib
import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from snnlab.kernels.biophysical import Model
from snnlab.kernels.cuda.lif_kernels import slope
from snnlab.kernels.equations import EQUATIONS, rebound

BLOCK = tl.constexpr(128)


@functools.cache
def constants(name: str) -> dict[str, Any]:
    """What the loop is compiled for."""
    own = EQUATIONS[name]
    step, back = (triton.jit(rebound(function, xp=tl)) for function in (own.step, own.back))
    return {"STEP": step, "BACK": back, "VARIABLES": own.variables}


def forward(model: Model, *tensors: Tensor) -> None:
    _run(model.name, list(model.constants), *model[2:], list(tensors[:3]), list(tensors[3:]))


def backward(model: Model, *tensors: Tensor) -> None:
    _run(model.name, list(model.constants), *model[2:], list(tensors[:5]), list(tensors[5:]))


@torch.library.custom_op("snnlab::biophysical", mutates_args=("outputs",))
def _run(
    name: str,
    p: list[float],
    steps: int,
    surrogate: int,
    scale: float,
    inputs: list[Tensor],
    outputs: list[Tensor],
) -> None:
    drive, inhibition, start = inputs[:3]
    size = drive.shape[1]
    if len(inputs) == 3:
        rest: tuple[Any, ...] = (*outputs, None, None, None)
    else:
        past = start.new_empty(steps, len(start) + 1, size)
        rest = (*inputs[3:], past, outputs[0], outputs[1])
    with torch.cuda.device(drive.device) if drive.is_cuda else contextlib.nullcontext():
        scan[(triton.cdiv(size, BLOCK.value),)](
            drive,
            inhibition,
            start,
            *rest,
            outputs[2] if len(outputs) == 3 else None,
            tuple(p),
            steps,
            size,
            size * (len(drive) > 1),
            size * (len(inhibition) > 1),
            scale,
            SURROGATE=surrogate,
            **constants(name),
        )


@triton.jit
def _load_rows(at, stride, used, COUNT: tl.constexpr):
    rows = ()
    for row in tl.static_range(COUNT):
        rows = rows + (tl.load(at + row * stride, used, 0.0),)  # type: ignore[assignment]  # noqa: RUF005
    return rows


@triton.jit
def _store_rows(rows, at, stride, used, COUNT: tl.constexpr):
    for row in tl.static_range(COUNT):
        tl.store(at + row * stride, rows[row], used)


@triton.jit(do_not_specialize=["steps", "size"])
def scan(
    drive,
    inhibition,
    start,
    spikes,
    end,
    past,
    grad_drive,
    grad_inhibition,
    grad_start,
    p,
    steps,
    size,
    drive_stride,
    inhibition_stride,
    scale,
    SURROGATE: tl.constexpr,
    STEP: tl.constexpr,
    BACK: tl.constexpr,
    VARIABLES: tl.constexpr,
):
    """Fills `spikes` and `end`. Given `past`, it reads gradients from them and goes back."""
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    used, frame = at < size, size.to(tl.int64)
    state = _load_rows(start + at, frame, used, VARIABLES)
    for t in range(steps):
        x = tl.load(drive + tl.cast(t, tl.int64) * drive_stride + at, used, 0.0)
        held = tl.load(inhibition + tl.cast(t, tl.int64) * inhibition_stride + at, used, 0.0)
        if past is not None:
            _store_rows(state, past + t * frame * (VARIABLES + 1) + at, frame, used, VARIABLES)
        state, level = STEP(state, x, held, p)
        if past is None:
            tl.store(spikes + t * frame + at, tl.where(level > 1, 1.0, 0.0), used)
        else:
            tl.store(past + (t * (VARIABLES + 1) + VARIABLES) * frame + at, level, used)
    if past is None:
        _store_rows(state, end + at, frame, used, VARIABLES)
    else:
        tl.debug_barrier()
        by_state = _load_rows(end + at, frame, used, VARIABLES)
        for done in range(steps):
            now = tl.cast(steps - 1 - done, tl.int64)
            x_at, held_at = now * drive_stride + at, now * inhibition_stride + at
            kept = past + now * frame * (VARIABLES + 1) + at
            reached = tl.load(kept + VARIABLES * frame, used, 0.0)
            by_level = tl.load(spikes + now * frame + at, used, 0.0) * slope(
                reached, 1.0, scale, SURROGATE
            )
            by_state, by_x, by_held = BACK(
                _load_rows(kept, frame, used, VARIABLES),
                tl.load(drive + x_at, used, 0.0),
                tl.load(inhibition + held_at, used, 0.0),
                p,
                reached,
                by_state,
                by_level,
            )
            tl.atomic_add(grad_drive + x_at, by_x, used, sem="relaxed")
            tl.atomic_add(grad_inhibition + held_at, by_held, used, sem="relaxed")
        _store_rows(by_state, grad_start + at, frame, used, VARIABLES)
