"""Runs the neurons of `kernels.equations` on the tuned kernel that suits a tensor, with gradients.

Both back ends take `drive` and `inhibition` as `[T, n]`, or `[1, n]` if they do not vary, and the
state as `[variables, n]`. The backward pass runs the forward one again.
"""

import importlib
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Model(NamedTuple):
    name: str
    constants: tuple[float, ...]
    steps: int
    surrogate: int
    surrogate_scale: float


def _backend(device: torch.device) -> Any:
    return importlib.import_module(f"snnlab.kernels.{device.type}.biophysical")


class Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, model: Model, drive: Tensor, inhibition: Tensor, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        inputs = drive.contiguous(), inhibition.contiguous(), start.contiguous()
        ctx.save_for_backward(*inputs)
        ctx.model = model
        spikes, end = drive.new_empty(model.steps, drive.shape[1]), start.new_empty(start.shape)
        _backend(drive.device).forward(model, *inputs, spikes, end)
        return spikes, end

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, grad_end: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        grads = [torch.zeros_like(tensor) for tensor in inputs]
        backend = _backend(grad.device)
        backend.backward(ctx.model, *inputs, grad.contiguous(), grad_end.contiguous(), *grads)
        return None, *grads
