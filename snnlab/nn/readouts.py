"""Read-outs turn a sequence, `[T, B, ...]`, into scores, `[B, ...]`."""

from typing import Any

import torch
from torch import Tensor

from snnlab.nn.layer import Layer, as_current


class Readout(Layer):
    """When streaming, the scores cover every step so far."""

    reads_spikes = False
    """Whether the layer before it should fire, or only integrate."""

    size = 1
    """How many neurons it reads for each score."""


class Count(Readout):
    """The number of spikes."""

    reads_spikes = True

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, Tensor]:
        total = _total(self, x, state)
        return total.to(x.dtype) if x.is_floating_point() else total, total


class MaxPotential(Readout):
    """The highest potential. Put a `LeakyIntegrator` before it."""

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, Tensor]:
        peak = as_current(self, x).amax(0)
        peak = peak if state is None else torch.maximum(state, peak)
        return peak, peak


class MeanPotential(Readout):
    """The mean potential over time. Put a `LeakyIntegrator` before it."""

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, tuple[Tensor, int]]:
        x = as_current(self, x)
        total, steps = state or (None, 0)
        total, steps = _total(self, x, total), steps + len(x)
        return (total / steps).to(x.dtype), (total, steps)


class SoftmaxSum(Readout):
    """The sum over time of each step's softmax. Put a `LeakyIntegrator` before it."""

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, Tensor]:
        x = as_current(self, x)
        total = _total(self, x.softmax(2), state)
        return total.to(x.dtype), total


def _total(layer: Layer, x: Tensor, earlier: Tensor | None) -> Tensor:
    x = as_current(layer, x)
    # A running sum in bfloat16 would stop growing at 256.
    total = x.sum(0, dtype=torch.promote_types(x.dtype, torch.float32))
    return total if earlier is None else earlier + total
