"""Takes over an snnTorch network, with its weights, onto the tuned kernels."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from snnlab import nn
from snnlab.errors import InputError
from snnlab.nn.snntorch_neuron import is_snntorch


def time_constant(decay: Any, dt: float) -> Any:
    """In ms, for a decay per step. One for all neurons is a plain number."""
    decay = torch.as_tensor(decay).detach().double().clamp(1e-30, 1)
    if (decay == decay.max()).all():
        return -dt / math.log(decay.max()) if decay.max() < 1 else math.inf
    return (-dt / decay.log().clamp(max=-1e-12)).float()


def _neurons(old: Any, dt: float) -> nn.Layer:
    kind, resets = type(old).__name__, old.reset_mechanism
    plain = not (old.inhibition or old.state_quant or (old.graded_spikes_factor != 1).any())
    # Other pairs of reset and `reset_delay` order a step in other ways than ours.
    same_order = (
        {"subtract": old.reset_delay, "zero": kind == "Leaky" or not old.reset_delay}.get(resets)
        if kind in ("Leaky", "Synaptic")
        else False
    )
    if not (plain and same_order):
        return nn.SnnTorchNeuron(copy.deepcopy(old))
    threshold: Tensor = old.threshold.detach()
    synapse = time_constant(old.alpha, dt) if kind == "Synaptic" else None
    if (threshold <= 0).any() or (isinstance(synapse, float) and math.isinf(synapse)):
        return nn.SnnTorchNeuron(copy.deepcopy(old))
    level = float(threshold) if threshold.numel() == 1 else threshold
    return nn.LIF(time_constant(old.beta, dt), dt, level, resets, tau_synapse=synapse)


def from_snntorch(model: torch.nn.Sequential | Iterable[torch.nn.Module]) -> nn.Sequential:
    """A copy that takes `[T, B, ...]` and gives the same spikes, with steps of 1 ms.

    Give a `Sequential`, or for a model with a loop of its own, its layers in the order it calls them.
    `Leaky` and `Synaptic` become `nn.LIF`. Other neurons and options run in `nn.SnnTorchNeuron`.
    """
    if not isinstance(model, Iterable):
        raise InputError(
            f"The order of {type(model).__name__}'s layers is hidden in its forward(). "
            "Give them as a list, such as [net.fc1, net.lif1, net.fc2, net.lif2]."
        )
    layers: list[torch.nn.Module] = []
    for old in model:
        if isinstance(old, torch.nn.Sequential):
            layers += from_snntorch(old)
        elif is_snntorch(old):
            layers.append(_neurons(old, 1.0))
        else:
            layers.append(copy.deepcopy(old))
            if type(old) is torch.nn.Linear:
                layers[-1].__class__ = nn.Linear
    return nn.Sequential(*layers)
