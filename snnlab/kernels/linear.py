"""`torch.nn.functional.linear`, with a sparse product on the CPU when few inputs are active."""

from typing import Any

import torch
from llvmlite.binding import get_host_cpu_name
from torch import Tensor
from torch.nn import functional

from snnlab.kernels.cpu import sparse

SPARSE_BELOW = 0.25  # the share of active inputs, from benchmarks/density.py
_MIN_ROWS = 256  # with fewer, transposing the weights costs more than the sparse product saves
# On AMD processors oneDNN is twice as fast as MKL, which torch would use.
_ONEDNN_IS_FASTER = get_host_cpu_name().startswith("znver") and torch.backends.mkldnn.is_available()
_MIN_ONEDNN = 1 << 22  # multiplications below which oneDNN's set-up outweighs its speed


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if (
        torch.compiler.is_compiling()
        or not (type(x) is Tensor and x.is_cpu and weight.is_cpu and x.layout == torch.strided)
        or x.dtype not in (torch.float32, torch.float64)
        or x.dtype != weight.dtype
        or (bias is not None and (bias.dtype, bias.shape) != (x.dtype, weight.shape[:1]))
        or x.shape[-1:] != weight.shape[1:]
        or x.numel() * weight.numel() == 0
        or torch.is_autocast_enabled("cpu")
        or torch._C._are_functorch_transforms_active()
    ):
        return functional.linear(x, weight, bias)
    return _Linear.apply(x, weight, bias)


def _dense(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if (
        _ONEDNN_IS_FASTER
        and x.dtype == torch.float32
        and x.numel() * len(weight) >= _MIN_ONEDNN
        and torch.backends.mkldnn.enabled
    ):
        return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
    return functional.linear(x, weight, bias)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.shape = x.shape
        rows = x.reshape(-1, x.shape[-1]).contiguous()
        shape = (*x.shape[:-1], len(weight))
        if len(rows) >= _MIN_ROWS:
            packed, entries = sparse.pack(rows)
            if entries < SPARSE_BELOW * rows.numel():
                # Spikes are kept as bits, so the input itself can be freed.
                ctx.save_for_backward(weight, packed.values, packed.bits)
                out = sparse.product(packed, sparse.transpose(weight), bias, transposed=False)
                return out.view(shape).detach()  # autograd forbids changing a view in place
        ctx.save_for_backward(weight, rows, None)
        return _dense(rows, weight, bias).view(shape).detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weight, rows, bits = ctx.saved_tensors
        grad = grad.reshape(-1, len(weight)).contiguous()
        grad_x = grad_weight = grad_bias = None
        if ctx.needs_input_grad[1] and bits is None:
            columns = sparse.transpose(grad) if _ONEDNN_IS_FASTER else grad.t()
            grad_weight = _dense(columns, rows.t())
        elif ctx.needs_input_grad[1]:
            packed = sparse.Packed(bits, rows, weight.shape[1])
            grad_weight = sparse.transpose(sparse.product(packed, grad, None, transposed=True))
        if ctx.needs_input_grad[2]:
            grad_bias = grad.sum(0)
        if ctx.needs_input_grad[0]:
            grad_x = _dense(grad, weight.t()).view(ctx.shape)
        return grad_x, grad_weight, grad_bias
