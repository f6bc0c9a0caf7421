"""Clustering images with a stochastic winner-take-all circuit (Nessler and others; Rieger)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from snnlab import errors
from snnlab.analysis import plot_raster, plot_weights
from snnlab.analysis.portrait import panels
from snnlab.models.local import LocalModel
from snnlab.models.vote import Vote
from snnlab.plasticity import StochasticWTA
from snnlab.plasticity.competitive import check_values

_TITLES = {
    "distinct_neurons": "Distinct neurons for a sample",
    "top_neuron_share": "Top neuron's share of the spikes",
    "total_rate_hz": "Total rate (Hz)",
}


class WTAClusterer(LocalModel):
    """Each value has two inputs: the one for its side of 0.5 fires at `input_rate` Hz.

    With `prior_neurons`, only a sample's first channel is the image. Each further one is a cue:
    where it is 1, its group of so many prior neurons fires at `prior_rate` Hz, and each of their
    EPSPs counts `prior_gain` times. Other options go to `plasticity.StochasticWTA`.
    """

    readout: Vote
    first_weight: Tensor

    def __init__(
        self,
        input_shape: Sequence[int],
        classes: int,
        size: int = 10,
        *,
        input_rate: float = 20.0,
        prior_neurons: int = 0,
        prior_rate: float = 50.0,
        prior_gain: float = 5.0,
        vote: str = "mean",
        **options: Any,
    ) -> None:
        super().__init__()
        self.input_rate = errors.number("input_rate", input_rate, above=0)
        self.prior_rate = errors.number("prior_rate", prior_rate, least=0)
        self.prior_neurons = errors.whole("prior_neurons", prior_neurons, least=0)
        self.cues = input_shape[0] - 1 if prior_neurons and len(input_shape) == 3 else 0
        self.input_shape = tuple(input_shape)
        self.pixels = math.prod(input_shape) // (1 + self.cues)
        gain = torch.ones(2 * self.pixels + self.cues * prior_neurons)
        gain[2 * self.pixels :] = errors.number("prior_gain", prior_gain, least=0)
        self.layer = StochasticWTA(len(gain), size, gain=gain, **options)
        self.readout = Vote(size, classes, vote)
        self.register_buffer("first_weight", self.layer.weight.detach().clone())

    def rates(self, x: Tensor) -> Tensor:
        values = check_values(x, math.prod(self.input_shape))
        on = values[:, : self.pixels] > 0.5
        cues = values[:, self.pixels :: self.pixels].repeat_interleave(self.prior_neurons, 1)
        return torch.cat([on * self.input_rate, ~on * self.input_rate, cues * self.prior_rate], 1)

    def features(self, x: Tensor) -> Tensor:
        return self.layer(self.rates(x)).sum(0)

    def _competition(self, counts: Tensor) -> dict[str, Tensor]:
        """The measures of `_TITLES`, for each sample."""
        seconds = self.layer.settings.steps * self.layer.dt / 1000
        return {
            "total_rate_hz": counts.sum(1) / seconds,
            "distinct_neurons": (counts > 0).sum(1).float(),
            "top_neuron_share": counts.amax(1) / counts.sum(1).clamp(min=1),
        }

    def learn(self, x: Tensor) -> dict[str, Tensor]:
        counts = self.features(x)
        means = {name: values.mean() for name, values in self._competition(counts).items()}
        return means | {"dead_fraction": (counts.sum(0) == 0).float().mean()}

    def fault(self, numbers: dict[str, float]) -> str | None:
        if numbers["total_rate_hz"] < 1:
            return "the circuit is silent. Raise model.c, or use model.inhibition=adaptive."
        if len(self.layer.weight) > 1 and numbers["dead_fraction"] > 1 - 1.01 / len(
            self.layer.weight
        ):
            return "one neuron wins every sample. Raise model.start, or lower model.c."
        return None

    def figures(self, x: Tensor, labels: Tensor, classes: list[str]) -> dict[str, Figure]:
        weight = self.layer.weight
        contrast = weight[:, : self.pixels] - weight[:, self.pixels : 2 * self.pixels]
        fields, (ax,) = panels(size=(6, 4.5))
        plot_weights(contrast.view(len(weight), -1, self.input_shape[-1]), ax)
        ax.set_title("Weight for a pixel that is on, less that for off")

        rates = self.rates(x[:: max(1, len(x) // 8)][:8])
        untrained = {"weight": self.first_weight.clone(), "bias": torch.zeros_like(self.layer.bias)}
        runs = torch.func.functional_call(self.layer, untrained, rates), self.layer(rates)
        rasters, axes = panels(2, size=(6, 3))
        for ax, spikes, title in zip(axes, runs, ("Before learning", "Now"), strict=True):
            plot_raster(spikes.transpose(0, 1).flatten(0, 1)[:, None], ax, dt=self.layer.dt)
            ax.set_title(f"{title}: {len(rates)} samples in a row")

        measures = self._competition(self.features(x).cpu())
        competition, axes = panels(3, size=(3.8, 3))
        for ax, (name, title) in zip(axes, _TITLES.items(), strict=True):
            ax.hist(measures[name].double(), bins=20)
            ax.set(xlabel=title, ylabel="Samples")
        return {"weights": fields, "rasters": rasters, "competition": competition}
