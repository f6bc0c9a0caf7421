"""Networks that mix neurons with ordinary torch layers."""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.dropout import _DropoutNd

from snnlab.errors import InputError
from snnlab.nn.layer import Layer, check_sequence
from snnlab.nn.lif import IF, LIF
from snnlab.nn.linear import Linear
from snnlab.nn.snntorch_neuron import SnnTorchNeuron, is_snntorch
from snnlab.nn.still import held_frame, hold


class OverTime(Layer):
    """Applies an ordinary torch module to every step, by folding time into the batch.

    Batch norm so takes its statistics over time too, and dropout draws a mask for each step.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return over_time(self.module, x)


class Sequential(Layer, torch.nn.Sequential):
    """Runs layers in turn on `[T, B, ...]`.

    Ordinary torch layers apply to every step, as in `OverTime`. snnTorch's neurons are wrapped
    in `SnnTorchNeuron`. The state for streaming is a tuple with an entry for each layer.
    """

    def add_module(self, name: str, module: torch.nn.Module | None) -> None:
        if module is not None and is_snntorch(module):
            module = SnnTorchNeuron(module)
        elif type(module) is torch.nn.Sequential and _sees_time(module):
            module = Sequential(OrderedDict(module._modules))  # type: ignore[arg-type]
        super().add_module(name, module)

    def forward(self, x: Tensor) -> Tensor:
        before = None
        for layer in self:
            if type(layer) in (LIF, IF) and _passes_unseen(before, layer):
                x = layer(x, _spare=True)  # saves a third of the memory of the backward pass
            else:
                x = layer(x) if _takes_sequence(layer) else over_time(layer, x)
            before = layer
        return x

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, tuple[Any, ...]]:
        if state is not None and len(state) != len(self):
            raise InputError(
                f"The state has {len(state)} entries for {len(self)} layers. "
                "Pass what the last call returned, or None to start from rest."
            )
        states = []
        for layer, own in zip(self, state or [None] * len(self), strict=True):
            if isinstance(layer, Layer):
                x, own = layer.stream(x, own)
            elif _takes_sequence(layer):
                raise InputError(
                    f"{type(layer).__name__} holds neurons but cannot pass on their state. "
                    "Derive it from snnlab.nn.Layer and define stream()."
                )
            else:
                x = over_time(layer, x)
            states.append(own)
        return x, tuple(states)


def over_time(module: torch.nn.Module, x: Tensor) -> Tensor:
    check_sequence(module, x)
    frame = held_frame(x)
    if frame is not None and _repeatable(module):
        return hold(module(frame), len(x))
    rows = x.flatten(0, 1)
    if x.stride(0) == 0 and rows.stride(0) == 0:  # a layer may work in place
        rows = rows.clone()
    return module(rows).unflatten(0, x.shape[:2])


def _passes_unseen(before: torch.nn.Module | None, after: torch.nn.Module) -> bool:
    """Whether `before` makes a new tensor, which no hook can keep on its way to `after`."""
    shared = torch.nn.modules.module
    return type(before) is Linear and not (
        before._forward_hooks
        or after._forward_hooks
        or after._forward_pre_hooks
        or shared._global_forward_hooks
        or shared._global_forward_pre_hooks
    )


def _sees_time(module: torch.nn.Module) -> bool:
    return any(isinstance(part, Layer) or is_snntorch(part) for part in module.modules())


def _takes_sequence(module: torch.nn.Module) -> bool:
    """A user's own block with neurons inside needs the time axis as much as they do."""
    return any(isinstance(part, Layer) for part in module.modules())


def _repeatable(module: torch.nn.Module) -> bool:
    """Whether equal inputs are known to give equal outputs, and to be left unchanged."""
    return all(
        (
            type(part) is Linear
            or type(part).__module__.startswith("torch.nn.")
            or getattr(part, "repeatable", False)
        )
        and not (part.training and isinstance(part, _DropoutNd | torch.nn.RReLU))
        and not isinstance(part, torch.nn.FractionalMaxPool2d | torch.nn.FractionalMaxPool3d)
        and not getattr(part, "inplace", False)
        for part in module.modules()
    )
