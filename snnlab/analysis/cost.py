"""What running a clocked network would cost on hardware that acts on spikes."""

import collections
import math
from typing import Any

import torch
from torch import Tensor
from torch import nn as tnn

from snnlab import nn
from snnlab.analysis.activity import Counting, short_name

ACCUMULATE_PJ, MULTIPLY_ACCUMULATE_PJ = 0.9, 4.6
ASSUMPTIONS = (
    "0.9 pJ an accumulate and 4.6 pJ a multiply-accumulate (32-bit floats at 45 nm, Horowitz 2014). "
    "Memory access, biases, pooling and neuron updates are not counted. "
    "The ANN is the same layers run once, which for a sequence is one frame."
)
_WEIGHTED = (tnn.Linear, tnn.Conv1d, tnn.Conv2d, nn.DelayedLinear)
_MEANS = (tnn.AvgPool1d, tnn.AvgPool2d, tnn.AdaptiveAvgPool1d, tnn.AdaptiveAvgPool2d)


def _reached(layer: Any, counts: Tensor) -> float:
    """How many synapses the events in `counts`, of one sample's shape, reach. Padding has none."""
    if not isinstance(layer, tnn.Conv1d | tnn.Conv2d):
        return float(counts.sum()) * layer.out_features
    ones = counts.new_ones(layer.groups, *layer.weight.shape[1:])
    per_group = layer._conv_forward(counts[None], ones, None)
    return float(per_group.sum()) * layer.out_channels / layer.groups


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
    a still image. The ANN is the same layers, run once on analogue input.
    """

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__(
            (short_name(name), part)
            for name, part in model.named_modules()
            if isinstance(part, (*_WEIGHTED, *_MEANS))
            or (isinstance(part, nn.Neuron) and part.fires)
        )
        self._totals: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
        self._once: dict[str, float] = {}
        self._area = 1  # of the pooling windows since the last neurons
        self._areas = {1}  # that it has ever been
        self._sequences: set[tuple[int, ...]] = set()  # each `[T, B]` that neurons have had
        self._unfolded: dict[str, tuple[int, ...]] = {}  # a linear layer's first two dimensions

    @torch.no_grad()
    def _count(self, name: str, layer: Any, inputs: Any, output: Tensor) -> None:
        x = inputs[0]
        if isinstance(layer, nn.Neuron):
            self._area = 1
            self._sequences.add(x.shape[:2])
            self._totals[name]["spikes"] += (spikes := int(output.count_nonzero()))
            if (weight := getattr(layer, "recurrent_weight", None)) is not None:
                self._totals[name]["accumulates"] += spikes * len(weight)
        elif isinstance(layer, _MEANS):
            self._area *= _window(layer, x, output)
            self._areas.add(self._area)
        else:
            rows = x.flatten(0, 1) if isinstance(layer, nn.DelayedLinear) else x
            self._once[name] = _reached(layer, torch.ones_like(rows[0], dtype=torch.float64))
            if isinstance(layer, tnn.Linear):
                self._unfolded[name] = x.shape[:-1][:2]
            # Spikes show as whole numbers, or after average pooling as whole numbers of a share.
            likely, self._area = self._area, 1
            for area in (likely, *sorted(self._areas - {likely})):
                events = rows * area
                if events.min() >= 0 and (events - events.round()).abs_().max() < 1e-3:
                    self._totals[name]["accumulates"] += round(
                        _reached(layer, events.sum(0).double().round())
                    )
                    return
            self._totals[name]["multiply_accumulates"] += round(self._once[name] * len(rows))

    def per_sample(self, samples: int) -> dict[str, float]:
        """Totals, the energy in microjoules beside the ANN's, and each layer's counts as "KIND/LAYER"."""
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
        return result | {"ann_energy_uj": MULTIPLY_ACCUMULATE_PJ * ann / 1e6} | layers


@torch.no_grad()
def count_operations(
    model: torch.nn.Module, batch: Tensor, samples: int | None = None
) -> dict[str, float]:
    """`Cost.per_sample` for one call in `eval()` mode. Give `samples` if the input is time first."""
    modes = [(part, part.training) for part in model.modules()]
    try:
        with Cost(model.eval()) as cost:
            model(batch)
    finally:
        for part, training in modes:
            part.training = training
    return cost.per_sample(samples or len(batch))
