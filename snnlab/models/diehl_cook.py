"""Unsupervised digit recognition by STDP (Diehl and Cook, 2015)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from snnlab import errors, nn
from snnlab.analysis import plot_weights
from snnlab.analysis.figures import plot_labels
from snnlab.analysis.portrait import panels
from snnlab.errors import InputError
from snnlab.models.builder import Make, check_image, supply
from snnlab.models.local import Batches, LocalModel
from snnlab.models.vote import METHODS, Vote
from snnlab.plasticity import CompetitiveLayer, MovingKernelLayer, Rule

_PIXELS, _FIELDS = 784, 400


class DiehlCook(LocalModel):
    """A `CompetitiveLayer` of `size` neurons, read by a `Vote`. Other options go to the layer.

    With a `kernel_size` it is the `MovingKernelLayer` of Panda and others (2017).

    With another number of synapses than MNIST's 784, `weight_sum` is scaled in proportion and each
    spike's effect in inverse proportion, so that a neuron is driven as hard.
    """

    readout: Vote

    def __init__(
        self,
        input_shape: Sequence[int],
        classes: int,
        size: int = 400,
        *,
        rule: Rule | None = None,
        dt: float = 0.5,
        excitatory: Make | None = None,
        inhibitory: Make | None = None,
        to_inhibitory: float = 10.4,
        from_inhibitory: float = 17.0,
        vote: str = "mean",
        weight_sum: float | None = 78.0,
        kernel_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.input_shape = self.field = tuple(input_shape)  # what a neuron sees
        if kernel_size is not None:
            check_image(input_shape, "Use experiment=diehl_cook_400.")
            self.field = (input_shape[0], errors.whole("kernel_size", kernel_size), kernel_size)
        inputs = math.prod(self.field)
        errors.whole("size", size)
        offered = {"dt": dt, "shape": size}
        neurons = nn.LateralInhibition(
            supply(
                excitatory or nn.ConductanceLIF, preset="excitatory", theta_plus=0.05, **offered
            ),
            supply(inhibitory or nn.ConductanceLIF, preset="inhibitory", **offered),
            to_inhibitory,
            from_inhibitory,
        )
        if weight_sum is not None:
            weight_sum = errors.number("weight_sum", weight_sum, above=0) * inputs / _PIXELS
        options |= {"weight_sum": weight_sum, "gain": _PIXELS / inputs}
        self.layer = (
            CompetitiveLayer(inputs, size, rule, neurons, **options)
            if kernel_size is None
            else MovingKernelLayer(
                input_shape, size, rule, neurons, kernel_size=kernel_size, **options
            )
        )
        self.readout = Vote(size, classes, vote)

    def features(self, x: Tensor) -> Tensor:
        return self.layer(x)

    def learn(self, x: Tensor) -> dict[str, Tensor]:
        counts, attempts = self.layer.respond(x)
        return {
            "spikes_per_sample": counts.sum(1).mean(),
            "attempts_per_sample": attempts.float().mean(),
            "silent_share": (counts.sum(1) < self.layer.min_spikes).float().mean(),
            "silent_samples": (counts.sum(1) < self.layer.min_spikes).sum(),
            "active_share": (counts > 0).float().mean(),
        }

    def shared_state(self) -> list[Tensor]:
        if not self.layer.batched:
            raise InputError(
                "The sequential rule learns one image after the other, so processes cannot share it. "
                "Use its batched form, model.batched=true, or trainer.devices=1."
            )
        theta = self.layer.neurons.excitatory.theta
        return [self.layer.weight, *([] if theta is None else [theta])]

    def settle(self, mean: Callable[[Tensor], Tensor]) -> None:
        self.layer.weight.clamp_(self.layer.rule.w_min, self.layer.rule.w_max)
        self.layer.potential.copy_(mean(self.layer.potential))

    def fault(self, numbers: dict[str, float]) -> str | None:
        if numbers["silent_share"] > 0.5:
            return (
                "the network is silent on most samples. If they are not blank, raise "
                "model.max_rate or model.weight_sum, or lower model.excitatory.theta_plus."
            )
        # With inhibition at work, the whole layer fires no faster than a few neurons can.
        if numbers["active_share"] > 0.5 and numbers["spikes_per_sample"] > 5 * len(
            self.layer.weight
        ):
            return (
                "the network runs away: most neurons fire on every sample. Raise "
                "model.from_inhibitory or model.excitatory.theta_plus, or lower model.max_rate."
            )
        return None

    def findings(self, batches: Batches) -> dict[str, float]:
        (other,) = set(METHODS) - {self.readout.method}
        rows = []
        for x, labels in batches:
            counts, attempts = self.layer.respond(x)
            top, answers = self.readout(counts, other).max(1)
            right, spikes = (answers == labels) & top.isfinite(), counts.sum(1)
            rows.append(torch.stack([right, spikes, attempts, spikes < self.layer.min_spikes], 1))
        totals = torch.cat(rows).double()
        return {
            f"test/{other}_vote_accuracy": float(totals[:, 0].mean()),
            "test/spikes_per_sample": float(totals[:, 1].mean()),
            "test/attempts_per_sample": float(totals[:, 2].mean()),
            "test/silent_samples": int(totals[:, 3].sum()),
            "unlabelled_neurons": int((self.readout.labels < 0).sum()),
        }

    def figures(self, x: Tensor, labels: Tensor, classes: list[str]) -> dict[str, Figure]:
        weight, theta = self.layer.weight[:_FIELDS], self.layer.neurons.excitatory.theta
        if len(self.field) > 1:
            weight = weight.view(len(weight), -1, self.field[-1])
        fields, (ax,) = panels(size=(8.5, 7.5))
        plot_weights(weight, ax).set_title(f"{len(weight)} of {len(self.layer.weight)} neurons")
        neurons, (left, right) = panels(2)
        plot_labels(self.readout.labels, classes, left).set_title("Label of each neuron")
        right.hist([0] if theta is None else theta.flatten().cpu().double(), bins=40)
        right.set(xlabel="Rise of the threshold (mV)", ylabel="Neurons", title="Thresholds")
        return {"receptive_fields": fields, "labels_and_thresholds": neurons}
