"""A generated task in which only the timing between inputs tells the classes apart."""

import itertools
from typing import Any

import torch

from snnlab import errors
from snnlab.data.module import DataModule
from snnlab.data.samples import Samples

_INPUTS, _GAP, _STEPS = 4, 7, 50


class Timing(DataModule):
    """A generated task that only the timing of spikes can solve.

    Spikes, `[50, 4]`. Each input fires once, 7 steps after the one before, give or take a step.

    The class is their order. The first is always input 0, at a random time, which leaves six
    classes.

    Args:
        samples: The number of samples.
        **options: The arguments of `DataModule`, such as `batch_size`.
    """

    def __init__(self, samples: int = 1200, **options: Any) -> None:
        super().__init__(**options)
        self.samples = errors.whole("samples", samples, 6)
        self.orders = [(0, *rest) for rest in itertools.permutations(range(1, _INPUTS))]
        self.classes = [">".join(map(str, order)) for order in self.orders]

    def read(self) -> tuple[Samples, Samples]:
        generator, count = torch.Generator().manual_seed(self.split_seed), 2 * self.samples
        labels = torch.arange(count) % len(self.orders)
        times = torch.tensor(self.orders).argsort(1)[labels] * _GAP
        times += torch.randint(_STEPS - _GAP * (_INPUTS - 1) - 1, (count, 1), generator=generator)
        times += torch.randint(2, times.shape, generator=generator)
        spikes = times[:, None] == torch.arange(_STEPS)[:, None]
        train, test = (
            Samples(*half) for half in zip(spikes.chunk(2), labels.chunk(2), strict=True)
        )
        return train, test
