"""The LIF family on the CPU, forward and backward. `kernels.layout` describes the arguments.

The B x N neurons are cut into tiles. A thread takes one tile through all of time, so its state
stays in cache. With recurrent weights a tile is one sample.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from snnlab.kernels.cpu.lif_kernels import lif_backward, lif_forward, padded
from snnlab.kernels.cpu.memory import empty, flat
from snnlab.kernels.cpu.simd import LANES
from snnlab.kernels.cpu.sparse import transpose
from snnlab.kernels.cpu.threads import thread_count
from snnlab.kernels.layout import (
    PARAMETERS,
    Options,
)

_PER_THREAD = 1 << 14  # neuron steps that pay for waking a thread
_OPTIONS = np.dtype(list(Options.__annotations__.items()), align=True)
_TILE = 512
_HISTORY = 1 << 17  # the values of a tile's past that stay in the second-level cache


def empty_like(current: Tensor, steps: int) -> Tensor:
    return empty((steps, *current.shape[1:]), current.dtype)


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
    parts, tile, shared = _plan(current, parameters, recurrent, state, options, _TILE)
    scratch = empty((parts, (options.variables + 1) * padded(tile)), current.dtype)
    lif_forward(parts, *shared, scratch.numpy(), flat(out), _optional(end, current))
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
    size = current.shape[2]
    grad_state = None if state is None else empty(tuple(state.shape), current.dtype)
    widest = min(_TILE, max(8 * LANES, _HISTORY // (options.steps * options.variables)))
    parts, tile, shared = _plan(current, parameters, recurrent, state, options, widest)
    rows = (options.steps + 2) * options.variables + 1
    scratch = empty((parts, rows * padded(tile)), current.dtype)
    sums = current.new_zeros(parts, PARAMETERS * (size + padded(tile)) * want_parameters)
    optional = (_optional(x, current) for x in (recurrent, grad_end, grad_state))
    arrays = (scratch.numpy(), flat(grad), flat(grad_current), sums.numpy(), *optional)
    lif_backward(parts, *shared, *arrays)
    if not want_parameters:
        return None, grad_state
    repeated = sums.sum(0).view(PARAMETERS, -1)
    repeated = torch.nn.functional.pad(repeated, (0, -repeated.shape[1] % size))
    return repeated.view(PARAMETERS, -1, size).sum(1), grad_state


def _optional(tensor: Tensor | None, like: Tensor) -> ndarray:
    return flat(like.new_empty(0) if tensor is None else tensor)


def _plan(
    current: Tensor,
    parameters: Tensor,
    recurrent: Tensor | None,
    state: Tensor | None,
    options: Options,
    widest: int,
) -> tuple[int, int, tuple[Any, ...]]:
    """The threads, the tile's width, and the arguments that both passes begin with."""
    _, batch, size = current.shape
    neurons = batch * size
    parts = thread_count(neurons * options.steps // _PER_THREAD)
    tiles = parts * -(-neurons // (parts * widest))
    tile = padded(-(-neurons // tiles)) if recurrent is None else size
    # A tile may start at any neuron and run on into the next samples, so the parameters repeat.
    length = size + padded(tile)
    repeated = np.tile(parameters.detach().numpy(), -(-length // size))[:, :length].ravel()
    outgoing = _optional(None if recurrent is None else transpose(recurrent), current)
    arrays = (flat(current), repeated, outgoing, _optional(state, current))
    return parts, tile, (np.array([options], _OPTIONS), neurons, size, tile, *arrays)
