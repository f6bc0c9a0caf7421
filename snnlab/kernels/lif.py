"""Runs the LIF family on the tuned kernel that suits a tensor, with gradients."""

import functools
import importlib
import importlib.util
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from snnlab.kernels.layout import Options
from snnlab.kernels.reference import LIFParameters, LIFState

REFERENCE = "torch reference"
_NAMES = {"cpu": "Numba", "cuda": "Triton"}


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def kernel_name(device: torch.device, dtype: torch.dtype) -> str:
    """The kernel for tensors of this kind."""
    if device.type == "cuda" and (dtype == torch.float64 or not _has_triton()):
        return REFERENCE
    return _NAMES.get(device.type, REFERENCE)


def _keeps_graph() -> bool:
    """Whether the backward pass that is running may be followed by another."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)()


def _backend(device: torch.device) -> ModuleType:
    return importlib.import_module(f"snnlab.kernels.{device.type}.lif")


def fused_lif(
    current: Tensor,
    steps: int,
    p: LIFParameters,
    surrogate: tuple[int, float],
    state: LIFState | None,
    want_state: bool,
    spare: bool = False,
) -> tuple[Tensor, LIFState | None]:
    """Equal to scanning `reference.lif_step`. A `current` of one step is held for all `steps`.

    `spare` says that nobody else holds `current`, so its gradient may be written over it.
    """
    options = Options(
        steps,
        p.threshold is not None,
        p.reset_to_zero,
        p.synapse_decay is not None,
        p.adaptation,
        p.refractory_steps,
        p.dt,
        *surrogate,
    )
    batch, *shape = current.shape[1:]
    # Neurons are independent, so follow the input's order in memory: convolutions are fastest
    # with channels last, and this way neither they nor we copy anything.
    channels_last = len(shape) > 1 and current.stride(2) == 1 and p.recurrent is None

    def to_rows(x: Tensor, lead: int) -> Tensor:
        x = x.movedim(lead, -1) if channels_last else x
        return x.flatten(lead) if shape else x.unsqueeze(-1)

    def from_rows(x: Tensor) -> Tensor:
        if channels_last:
            return x.view(len(x), batch, *shape[1:], shape[0]).movedim(-1, 2)
        return x if len(shape) == 1 else x.view(len(x), batch, *shape)

    rows = (p.decay, p.threshold, p.synapse_decay, p.adaptation_decay)
    parameters = torch.stack([(p.decay if row is None else row).expand(shape) for row in rows])
    start = None if state is None else to_rows(torch.stack([v for v in state if v is not None]), 2)
    out, end = _FusedLIF.apply(
        to_rows(current, 2), to_rows(parameters, 1), p.recurrent, start, options, want_state, spare
    )
    if not want_state:
        return from_rows(out), None
    variables = iter(from_rows(end))
    used = (True, True, options.synaptic, p.adaptation != 0, p.refractory_steps > 0)
    fields: list[Any] = [next(variables) if on else None for on in used]
    return from_rows(out), LIFState(*fields)


class _FusedLIF(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        current: Tensor,
        parameters: Tensor,
        recurrent: Tensor | None,
        state: Tensor | None,
        options: Options,
        want_state: bool,
        spare: bool,
    ) -> tuple[Tensor, Tensor | None]:
        out, end = _backend(current.device).forward(
            current, parameters, recurrent, state, options, want_state
        )
        spikes = out if ctx.needs_input_grad[2] else None
        ctx.save_for_backward(current, parameters, recurrent, state, spikes)
        ctx.options, ctx.spare = options, spare
        ctx.set_materialize_grads(False)
        return out, end

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor | None, grad_end: Tensor | None) -> tuple[Any, ...]:
        current, parameters, recurrent, state, spikes = ctx.saved_tensors
        if grad is None:
            grad = current.new_zeros(current.shape[1:]).expand(ctx.options.steps, -1, -1)
        if grad.stride(0) == 0:  # as a sum over time sends it: one step serves for all
            grad = grad[:1]
        # The gradient of the recurrent weights needs that of the current at every step.
        kept = len(current) if recurrent is None else ctx.options.steps
        reuse = (
            ctx.spare and kept == len(current) and current.is_contiguous() and not _keeps_graph()
        )
        backend, learns = _backend(current.device), ctx.needs_input_grad[1]
        grad_current = current.detach() if reuse else backend.empty_like(current, kept)
        grad_parameters, grad_state = backend.backward(
            current, parameters, recurrent, state, ctx.options, grad, grad_end, learns, grad_current
        )
        grad_recurrent = None
        if spikes is not None:
            with torch.autocast(current.device.type, enabled=False):
                grad_recurrent = grad_current[1:].flatten(0, 1).T @ spikes[:-1].flatten(0, 1)
                if state is not None:
                    grad_recurrent += grad_current[0].T @ state[1]
        if len(grad_current) != len(current):
            grad_current = grad_current.sum(0, keepdim=True)
        return grad_current, grad_parameters, grad_recurrent, grad_state, None, None, None
