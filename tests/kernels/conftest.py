import numpy as np
import pytest
import torch

from snnlab.kernels.cpu import poisson


@pytest.fixture
def dense_spikes():
    """The spikes that a kernel draws from a seed, as `[T, inputs]`."""

    def dense(values, chance, steps, seed):
        trains = poisson.draw(values, chance, steps, seed)
        spikes = torch.zeros(steps, len(values), dtype=torch.bool)
        times = np.repeat(np.arange(steps), np.diff(trains.first))
        spikes[times, trains.inputs[trains.sources]] = True
        assert spikes.T.nonzero()[:, 1].tolist() == trains.steps.tolist()
        return spikes

    return dense
