"""Reads a graph of the Neuromorphic Intermediate Representation as a chain of layers."""

import collections
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn as tnn

from snnlab import errors, nn
from snnlab.convert.from_snntorch import time_constant
from snnlab.convert.nir_export import SNNTORCH_STEP
from snnlab.convert.parts import Affine
from snnlab.errors import InputError


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def _sizes(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return value if isinstance(value, str) else value.decode()
    sizes = tuple(int(size) for size in np.ravel(value))
    return sizes[0] if len(sizes) == 1 else sizes


def _neurons(node: Any, dt: float) -> list[torch.nn.Module]:
    step = dt / 1000
    options: dict[str, Any] = {"dt": dt}
    tau = np.asarray(getattr(node, "tau", getattr(node, "tau_mem", math.inf)), float)
    gain = np.asarray(node.r, float) * step / np.where(np.isinf(tau), 1, tau)
    if np.any(getattr(node, "v_leak", 0)) or np.any(getattr(node, "v_reset", None)):
        raise InputError("it rests or resets away from 0. Shift its potentials")
    if min(tau.min(), np.min(getattr(node, "tau_syn", math.inf))) < step * (1 - 1e-6):
        raise InputError(f"a time constant is shorter than the step of {dt:g} ms. Lower dt")
    options["tau"] = time_constant(1 - step / tau, dt)
    if hasattr(node, "tau_syn"):
        options["tau_synapse"] = time_constant(1 - step / np.asarray(node.tau_syn, float), dt)
        gain = gain * node.w_in * step / node.tau_syn / dt
    scaling = [] if np.allclose(gain, 1, rtol=1e-5) else [Affine(_tensor(gain))]
    if not hasattr(node, "v_threshold"):
        return [*scaling, nn.LeakyIntegrator(**options)]
    return [*scaling, nn.LIF(threshold=_tensor(node.v_threshold), reset="zero", **options)]


def _layers(node: Any, dt: float) -> list[torch.nn.Module]:
    kind = type(node).__name__
    if kind in ("LIF", "IF", "LI", "I", "CubaLIF", "CubaLI"):
        return _neurons(node, dt)
    if kind in ("Linear", "Affine", "Conv1d", "Conv2d"):
        weight = _tensor(node.weight)
        if kind.startswith("Conv"):
            sizes = map(
                _sizes, (weight.shape[2:], node.stride, node.padding, node.dilation, node.groups)
            )
            layer = getattr(tnn, kind)(weight.shape[1] * int(node.groups), len(weight), *sizes)
        else:
            layer = nn.Linear(weight.shape[1], len(weight), bias=kind == "Affine")
        layer.load_state_dict({name: _tensor(getattr(node, name)) for name in layer.state_dict()})
        return [layer]
    if kind in ("AvgPool2d", "SumPool2d"):
        sizes = map(_sizes, (node.kernel_size, node.stride, node.padding))
        return [tnn.AvgPool2d(*sizes, divisor_override=1 if kind == "SumPool2d" else None)]  # type: ignore[misc,arg-type]
    if kind == "Flatten":  # NIR counts without the batch
        return [
            tnn.Flatten(*(int(dim) + (int(dim) >= 0) for dim in (node.start_dim, node.end_dim)))
        ]
    if kind == "Scale":
        return [Affine(_tensor(node.scale))]
    if kind in ("Input", "Output"):
        return []
    raise InputError(
        f"snnlab has no layer for NIR's {kind}. Use weights, pooling and LIF, IF or LI neurons"
    )


def from_nir(graph: Any, dt: float | None = None) -> nn.Sequential:
    """The layers of a `nir.NIRGraph`, or of the file that holds one, run by Euler steps of `dt` ms.

    `dt` is the one that `to_nir` noted in the graph, or else snnTorch's 0.1, unless it is given.
    """
    import nir

    if isinstance(graph, str | Path):
        try:
            graph = nir.read(str(graph))
        except Exception as error:  # the reader raises whatever its input provokes
            raise InputError(
                f"{graph} is missing, or not a valid NIR file. Export it again."
            ) from error
    if dt is None:
        dt = 1000 * float((graph.metadata or {}).get("dt", SNNTORCH_STEP / 1000))
    errors.number("dt", dt, above=0)
    following, layers = dict(graph.edges), collections.OrderedDict()
    starts = set(graph.nodes) - set(following.values())
    if len(starts) != 1 or not len(following) == len(set(following.values())) == len(graph.edges):
        raise InputError("The NIR graph branches or loops. Only a chain of nodes can be imported.")
    name, seen = starts.pop(), 0
    while name is not None:
        try:
            for n, layer in enumerate(_layers(graph.nodes[name], dt)):
                layers[f"{name.replace('.', '_')}_{n}"] = layer
        except InputError as error:
            raise InputError(f"Cannot import {name}: {str(error).rstrip('.')}.") from error
        name, seen = following.get(name), seen + 1
    if seen < len(graph.nodes):
        raise InputError("The NIR graph has a loop apart from its chain of nodes. Remove it.")
    return nn.Sequential(layers)
