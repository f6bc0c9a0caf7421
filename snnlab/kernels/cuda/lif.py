"""The LIF family on CUDA. `kernels.layout` describes the arguments.

The launches are registered as torch operators, so that fake tensors and `torch.compile` see their
shapes without running them.
"""

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

from snnlab.kernels.cuda.lif_kernels import lif_backward, lif_forward
from snnlab.kernels.layout import PARAMETERS, Options

_BLOCK, _CHUNK = 128, 16


def empty_like(current: Tensor, steps: int) -> Tensor:
    return current.new_empty(steps, *current.shape[1:])


def forward(
    current: Tensor,
    parameters: Tensor,
    recurrent: Tensor | None,
    state: Tensor | None,
    options: Options,
    want_state: bool,
) -> tuple[Tensor, Tensor | None]:
    out = empty_like(current, options.steps)
    end = empty_like(current, options.variables) if want_state else None
    _forward(current, parameters, recurrent, state, list(map(float, options)), out, end, None)
    return out, end


def backward(
    current: Tensor,
    parameters: Tensor,
    recurrent: Tensor | None,
    state: Tensor | None,
    options: Options,
    grad: Tensor,
    grad_end: Tensor | None,
    want_parameters: bool,
    grad_current: Tensor,
) -> tuple[Tensor | None, Tensor | None]:
    """Fills `grad_current`, which may be `current` itself. Returns the other two gradients."""
    numbers = list(map(float, options))
    past = empty_like(current, (options.steps + 1) * options.variables)
    _forward(current, parameters, recurrent, state, numbers, None, None, past)
    sums = empty_like(current, PARAMETERS) if want_parameters else None
    grad_state = None if state is None else empty_like(current, options.variables)
    _backward(past, parameters, recurrent, numbers, grad, grad_end, grad_current, sums, grad_state)
    return None if sums is None else sums.sum(1), grad_state


def constants(options: Options, size: int, recurrent: bool) -> dict[str, Any]:
    """What a kernel is compiled for. With recurrent weights, a program takes one whole sample."""
    return {
        "FIRES": options.fires,
        "RESET_TO_ZERO": options.reset_to_zero,
        "SYNAPTIC": options.synaptic,
        "ADAPTIVE": options.adaptation != 0,
        "REFRACTORY": options.refractory_steps > 0,
        "BLOCK": triton.next_power_of_2(size) if recurrent else _BLOCK,
        "CHUNK": _CHUNK,
    }


def _launch(
    kernel: Any, frames: Tensor, numbers: list[float], recurrent: bool, **arguments: Any
) -> None:
    kinds = Options.__annotations__.values()
    options = Options(*(kind(number) for kind, number in zip(kinds, numbers, strict=True)))
    _, batch, size = frames.shape
    fixed = constants(options, size, recurrent)
    if kernel is lif_backward:
        arguments |= {"SURROGATE": options.surrogate, "scale": options.surrogate_scale}
    else:
        arguments["refractory_steps"] = float(options.refractory_steps)
    with torch.cuda.device(frames.device) if frames.is_cuda else contextlib.nullcontext():
        kernel[(batch if recurrent else triton.cdiv(batch * size, _BLOCK),)](
            **arguments,
            **fixed,
            steps=options.steps,
            neurons=batch * size,
            size=size,
            adaptation=options.adaptation,
            dt=options.dt,
            num_warps=8 if fixed["BLOCK"] > 512 else 4,
            enable_fp_fusion=False,  # so that a potential rounds as in the reference
        )


def _dense(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


@torch.library.custom_op("snnlab::lif_forward", mutates_args=("out", "end", "past"))
def _forward(
    current: Tensor,
    parameters: Tensor,
    recurrent: Tensor | None,
    state: Tensor | None,
    numbers: list[float],
    out: Tensor | None,
    end: Tensor | None,
    past: Tensor | None,
) -> None:
    _launch(
        lif_forward,
        current,
        numbers,
        recurrent is not None,
        current=current.contiguous(),
        parameters=parameters.contiguous(),
        outgoing=None if recurrent is None else recurrent.T.contiguous(),
        exchange=None if recurrent is None else empty_like(current, 1),
        start=_dense(state),
        out=out,
        end=end,
        past=past,
        HELD=len(current) == 1,
    )


@torch.library.custom_op("snnlab::lif_backward", mutates_args=("into", "sums", "grad_start"))
def _backward(
    past: Tensor,
    parameters: Tensor,
    recurrent: Tensor | None,
    numbers: list[float],
    grad: Tensor,
    grad_end: Tensor | None,
    into: Tensor,
    sums: Tensor | None,
    grad_start: Tensor | None,
) -> None:
    _launch(
        lif_backward,
        past,
        numbers,
        recurrent is not None,
        past=past,
        parameters=parameters.contiguous(),
        incoming=_dense(recurrent),
        exchange=None if recurrent is None else empty_like(past, 1),
        grad=grad.contiguous(),
        grad_end=_dense(grad_end),
        grad_current=into,
        sums=sums,
        grad_start=grad_start,
        HELD=len(into) == 1,
        GRAD_HELD=len(grad) == 1,
    )
