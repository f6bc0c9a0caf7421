"""Writes a chain of layers as a graph of the Neuromorphic Intermediate Representation."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn as tnn

from snnlab import errors, nn
from snnlab.errors import InputError

SNNTORCH_STEP = 0.1  # ms
_ENDS = ("input", "output")  # the nodes that every graph has


def _array(values: Any, shape: Sequence[int] | None = None) -> np.ndarray:
    array = np.asarray(
        values.detach().cpu() if isinstance(values, torch.Tensor) else values, np.float32
    )
    return array if shape is None else np.broadcast_to(array, shape).copy()


def _neurons(layer: Any, shape: tuple[int, ...], step: float) -> Any:
    import nir

    def euler(name: str) -> np.ndarray:
        """The time constant, in seconds, at which an Euler step gives our decay."""
        tau = _array(layer.values[name](), shape).astype(float)
        return step / -np.expm1(-layer.dt / tau)

    if layer.fires:
        for lacking, used in (
            ('reset by subtraction. Train with reset="zero"', layer.reset != "zero"),
            ("refractory period. Train with refractory=0", layer.refractory),
            ("adaptive threshold. Train with adaptation=0", layer.adaptation),
        ):
            if used:
                raise InputError(f"NIR has no {lacking}")
        if layer.recurrent_weight is not None:
            raise InputError(
                "NIR does not say how late a recurrent spike arrives. Train with recurrent=false"
            )
    zeros, leaks = np.zeros(shape), "tau" in layer.values
    firing = (
        {"v_threshold": _array(layer.threshold, shape), "v_reset": zeros} if layer.fires else {}
    )
    if "tau_synapse" in layer.values:
        if not leaks:
            raise InputError("NIR has no synaptic current without a leak. Give a finite tau")
        membrane, synapse = euler("tau"), euler("tau_synapse")
        options = {
            "r": membrane / step,
            "v_leak": zeros,
            "w_in": synapse / step * layer.dt,
            **firing,
        }
        return (nir.CubaLIF if layer.fires else nir.CubaLI)(
            tau_syn=synapse, tau_mem=membrane, **options
        )
    if leaks:
        return (nir.LIF if layer.fires else nir.LI)(
            tau=euler("tau"), r=euler("tau") / step, v_leak=zeros, **firing
        )
    return (nir.IF if layer.fires else nir.I)(r=zeros + 1 / step, **firing)


def _node(layer: Any, shape: tuple[int, ...], step: float) -> Any:
    import nir

    if type(layer) in (nn.LIF, nn.IF, nn.LeakyIntegrator):
        return _neurons(layer, shape, step)
    if isinstance(layer, tnn.Linear):
        weight = _array(layer.weight)
        return nir.Linear(weight) if layer.bias is None else nir.Affine(weight, _array(layer.bias))
    if (
        isinstance(layer, tnn.Conv1d | tnn.Conv2d)
        and layer.padding_mode == "zeros"
        and layer.groups == 1
    ):
        bias = _array(0 if layer.bias is None else layer.bias, (layer.out_channels,))
        sizes: list[Any] = [shape[1:], layer.stride, layer.padding, layer.dilation]
        if isinstance(layer, tnn.Conv1d):
            sizes = [size if isinstance(size, str) else size[0] for size in sizes]
        return getattr(nir, f"Conv{len(shape) - 1}d")(
            sizes[0], _array(layer.weight), *sizes[1:], 1, bias
        )
    if (
        type(layer) is tnn.AvgPool2d
        and layer.count_include_pad
        and not (layer.ceil_mode or layer.divisor_override)
    ):
        return nir.AvgPool2d(
            *(
                np.broadcast_to(v, 2).copy()
                for v in (layer.kernel_size, layer.stride, layer.padding)
            )
        )
    if type(layer) is tnn.Flatten and (layer.start_dim, layer.end_dim) == (1, -1):
        return nir.Flatten({"input": np.array(shape)}, 0, -1)
    cure = " Use average pooling" if "MaxPool" in type(layer).__name__ else ""
    raise InputError(f"NIR has no node for this {type(layer).__name__}.{cure}".rstrip("."))


def _folded(layers: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Without dropout, and with each batch norm in the weights before it."""
    kept: list[tuple[str, Any]] = []
    for name, layer in layers:
        if (
            isinstance(layer, tnn.BatchNorm1d | tnn.BatchNorm2d)
            and layer.running_var is not None
            and kept
            and isinstance(before := kept[-1][1], tnn.Linear | tnn.Conv1d | tnn.Conv2d)
        ):
            if not layer.affine:  # torch's fusion with a linear layer needs them
                layer.weight = tnn.Parameter(torch.ones(layer.num_features))
                layer.bias = tnn.Parameter(torch.zeros(layer.num_features))
            fuse: Any = (
                tnn.utils.fuse_linear_bn_eval
                if isinstance(before, tnn.Linear)
                else tnn.utils.fuse_conv_bn_eval
            )
            kept[-1] = kept[-1][0], fuse(before, layer)
        elif not isinstance(layer, tnn.Identity | tnn.modules.dropout._DropoutNd):
            kept.append((name, layer))
    return kept


@torch.no_grad()
def to_nir(network: torch.nn.Module, input_shape: Sequence[int], dt: float = SNNTORCH_STEP) -> Any:
    """The `nir.NIRGraph` of an `nn.Sequential` whose steps have `input_shape`. `nir.write` saves it.

    NIR is in continuous time. The graph gives our spikes when it is run by Euler steps of `dt` ms.
    The default is the step that snnTorch assumes. What NIR cannot express is refused, with the reason.
    """
    import nir

    step = errors.number("dt", dt, above=0) / 1000
    if not isinstance(network, tnn.Sequential):
        reason = (
            "its neurons reset by subtraction"
            if type(network).__name__ == "Converted"
            else "it is not a chain of clocked layers"
        )
        raise InputError(
            f'Cannot export {type(network).__name__} to NIR: {reason}. Train with reset="zero".'
        )
    network = copy.deepcopy(network).cpu().float().eval()
    x, nodes = torch.zeros(1, 1, *input_shape), {"input": nir.Input(np.array(input_shape))}
    named = [
        (f"layer{name}" if name.isdecimal() else f"{name}_layer" if name in _ENDS else name, layer)
        for name, layer in network._modules.items()
    ]
    for name, layer in _folded(named):
        if isinstance(layer, tnn.Flatten) and math.prod(x.shape[2:]) == x.shape[2] and x.dim() == 3:
            continue
        try:
            nodes[name] = _node(layer, tuple(x.shape[2:]), step)
        except InputError as error:
            raise InputError(f"Cannot export {name}: {error}.") from error
        try:
            x = nn.Sequential(layer)(x)
        except RuntimeError as error:
            raise InputError(
                f"{name} cannot take steps of shape {list(x.shape[2:])}. Check input_shape."
            ) from error
    nodes["output"] = nir.Output(np.array(x.shape[2:]))
    return nir.NIRGraph(nodes, list(itertools.pairwise(nodes)), metadata={"dt": step})
