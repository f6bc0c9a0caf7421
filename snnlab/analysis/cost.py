"""What running a clocked network would cost on hardware that acts on spikes."""

import collections
import itertools
import math
from typing import Any, Self

import torch
from torch import Tensor
from torch import nn as tnn
from torch.nn import functional

from snnlab import nn
from snnlab.analysis.activity import Counting, short_name
from snnlab.kernels.torch_internals import convolve
from snnlab.nn.attention import AttentionProduct
from snnlab.nn.compression import Compressed, integer_weights
from snnlab.nn.layer import evaluating
from snnlab.nn.synapses import CONVOLUTIONS, MEAN_POOLS, TRANSPOSED, WEIGHTED, synapse_weights

ACCUMULATE_PJ, MULTIPLY_ACCUMULATE_PJ = 0.9, 4.6


def _reached(layer: Any, present: Tensor, counts: Tensor) -> float:
    """How many synapses the events in `counts`, of one sample's shape, reach.

    `present` is the layer's weight with 1 for each synapse that is not zero. Padding has none.
    """
    if isinstance(layer, TRANSPOSED):
        transposed = getattr(functional, f"conv_transpose{present.dim() - 2}d")
        sizes = (layer.stride, layer.padding, layer.output_padding, layer.groups, layer.dilation)
        return float(transposed(counts[None], present.sum(1, keepdim=True), None, *sizes).sum())
    if isinstance(layer, CONVOLUTIONS):
        by_group = present.unflatten(0, (layer.groups, -1)).sum(1)
        return float(convolve(layer, counts[None], by_group).sum())
    return float((counts * present.sum(-2)).sum())


def _used_weight(layer: Any, name: str) -> Tensor:
    return layer.effective_weight() if isinstance(layer, nn.Recurrent) else getattr(layer, name)


def _footprint(model: torch.nn.Module) -> int:
    """The bytes of parameters and buffers, with quantised weights packed beside their scales."""
    tensors = dict(itertools.chain(model.named_parameters(), model.named_buffers()))
    masks = {id(part.kept) for part in model.modules() if isinstance(part, Compressed)}
    total = sum(
        own.nbytes
        for name, own in tensors.items()
        if id(own) not in masks and f"{name.removesuffix('_mask')}_orig" not in tensors
    )
    weights = {path: getattr(layer, name) for path, layer, name in synapse_weights(model)}
    for path, (integers, scale, bits) in integer_weights(model).items():
        total += math.ceil(integers.numel() * bits / 8) + scale.nbytes - weights[path].nbytes
    return total


def _window(pool: Any, x: Tensor, output: Tensor) -> int:
    """How many values an average is over."""
    if isinstance(pool, tnn.AdaptiveAvgPool1d | tnn.AdaptiveAvgPool2d):
        return x[0].numel() // output[0].numel()
    size = pool.kernel_size  # that of `AvgPool1d` is always a tuple
    return size**2 if isinstance(size, int) else math.prod(size)


class Cost(Counting):
    """Counts operations within `with Cost(model) as cost:`. Then read `cost.per_sample(samples)`.

    A spike costs an accumulate for each synapse that it reaches, also through average pooling. An
    analogue input costs a multiply-accumulate for each, every time that it is used: so once for
    a still image. The ANN is the same layers, run once on analogue input. A weight of zero is no
    synapse, so pruning lowers both. Every step counts, so give sequences without padding.

    Args:
        model: The network to watch.
    """

    def __init__(self, model: torch.nn.Module) -> None:
        counted = (*WEIGHTED, *MEAN_POOLS, nn.DelayedLinear, AttentionProduct)
        super().__init__(
            (short_name(name), part)
            for name, part in model.named_modules()
            if isinstance(part, counted) or (isinstance(part, nn.Neuron) and part.fires)
        )
        self._model = model
        self._outputs = 0  # of all neurons, at all steps
        self._totals: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
        self._once: dict[str, float] = {}
        self._area = 1  # of the pooling windows since the last neurons
        self._areas = {1}  # that it has ever been
        self._sequences: set[tuple[int, ...]] = set()  # each `[T, B]` that neurons have had
        self._unfolded: dict[str, tuple[int, ...]] = {}  # a linear layer's first two dimensions

    def __enter__(self) -> Self:
        # A hook within a step, as on the weights of snnTorch's RLeaky, needs the reference loop.
        # Asking for that spares the user a warning that they could do nothing about.
        watched = {layer for _, layer in self._watched}
        self._unfused = [
            layer
            for layer in watched
            if isinstance(layer, nn.Neuron) and layer.fused
            if any(isinstance(part, WEIGHTED) and part in watched for part in layer.modules())
        ]
        for layer in self._unfused:
            layer.fused = False
        return super().__enter__()

    def __exit__(self, *exception: object) -> None:
        for layer in self._unfused:
            layer.fused = True
        super().__exit__(*exception)

    @torch.no_grad()
    def _count(self, name: str, layer: Any, inputs: Any, output: Tensor) -> None:
        x = inputs[0]
        if isinstance(layer, nn.Neuron):
            self._area = 1
            self._sequences.add(x.shape[:2])
            self._outputs += output.numel()
            spikes = output.count_nonzero((0, 1)).flatten().double()
            self._totals[name]["spikes"] += int(spikes.sum())
            for _, owner, field in synapse_weights(layer):
                weight = _used_weight(owner, field)
                # A layer within a neuron is counted as any other.
                if isinstance(owner, nn.Neuron) and weight.shape == (len(spikes), len(spikes)):
                    reached = _reached(None, (weight != 0).double(), spikes)
                    self._totals[name]["accumulates"] += round(reached)
        elif isinstance(layer, AttentionProduct):
            accumulates, self._once[name] = layer.operations(x)
            self._totals[name]["accumulates"] += accumulates
        elif isinstance(layer, MEAN_POOLS):
            self._area *= _window(layer, x, output)
            self._areas.add(self._area)
        else:
            rows = x.flatten(0, 1) if isinstance(layer, nn.DelayedLinear) else x
            present = (layer.weight != 0).double()
            self._once[name] = _reached(layer, present, torch.ones_like(rows[0]).double())
            if isinstance(layer, tnn.Linear):
                self._unfolded[name] = x.shape[:-1][:2]
            # Spikes show as whole numbers, or after average pooling as whole numbers of a share.
            likely, self._area = self._area, 1
            for area in (likely, *sorted(self._areas - {likely})):
                events = rows * area
                if events.min() >= 0 and (events - events.round()).abs_().max() < 1e-3:
                    self._totals[name]["accumulates"] += round(
                        _reached(layer, present, events.sum(0).double().round())
                    )
                    return
            self._totals[name]["multiply_accumulates"] += round(self._once[name] * len(rows))

    def per_sample(self, samples: int) -> dict[str, float]:
        """Totals, the energy in microjoules beside the ANN's, and each layer's counts as "KIND/LAYER".

        "footprint_bytes", "connection_sparsity" and "activation_sparsity" are as in NeuroBench (Yik
        and others, 2025): the size of all parameters and buffers, the share of weights that are
        zero, and the share of the neurons' outputs that are zero.
        """
        result = dict.fromkeys(("spikes", "accumulates", "multiply_accumulates"), 0.0)
        layers = {}
        for name, counts in self._totals.items():
            for kind, count in counts.items():
                layers[f"{kind}/{name}"] = count / samples
                result[kind] += count / samples
        picojoules = (
            ACCUMULATE_PJ * result["accumulates"]
            + MULTIPLY_ACCUMULATE_PJ * result["multiply_accumulates"]
        )
        # A user's own module may hand a linear layer `[T, B, ...]`, whose first row is B samples.
        batches = {name: own[1] for name, own in self._unfolded.items() if own in self._sequences}
        ann = sum(count / batches.get(name, 1) for name, count in self._once.items())
        result |= {"energy_uj": picojoules / 1e6, "ann_multiply_accumulates": ann}
        result["ann_energy_uj"] = MULTIPLY_ACCUMULATE_PJ * ann / 1e6
        result["footprint_bytes"] = _footprint(self._model)
        if weights := [_used_weight(*own[1:]) for own in synapse_weights(self._model)]:
            present = sum(int(weight.count_nonzero()) for weight in weights)
            result["connection_sparsity"] = 1 - present / sum(map(torch.numel, weights))
        if self._outputs:
            result["activation_sparsity"] = 1 - result["spikes"] * samples / self._outputs
        return result | layers


@torch.no_grad()
def count_operations(
    model: torch.nn.Module, batch: Tensor, samples: int | None = None
) -> dict[str, float]:
    """Count the spikes, operations and energy for one sample, on average, in one call in `eval()` mode.

    Args:
        model: The network to watch.
        batch: The input for that call.
        samples: How many samples it holds. Give this if it is time first.

    Returns:
        The dict of `Cost.per_sample`.

    Examples:
        >>> network = nn.Sequential(nn.Direct(steps=5), nn.LIF(), nn.Linear(3, 10))
        >>> cost = analysis.count_operations(network, torch.full((1, 3), 2.0))
        >>> cost["spikes"], cost["accumulates"]
        (15.0, 150.0)
    """
    with evaluating(model), Cost(model) as cost:
        model(batch)
    return cost.per_sample(samples or len(batch))
