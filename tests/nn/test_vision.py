import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from snnlab import nn
from snnlab.errors import InputError

INF = math.inf


def test_difference_of_gaussians_matches_scipy():
    image = torch.rand(20, 20)
    on, off = nn.DifferenceOfGaussians(17, (1.0, 2.0))(image[None, None])[0]
    narrow, wide = (
        ndimage.gaussian_filter(image.numpy(), s, mode="nearest", radius=8) for s in (1, 2)
    )
    assert np.corrcoef((on - off).flatten(), (narrow - wide).flatten())[0, 1] > 0.9999
    assert not (on * off).any()


@pytest.mark.parametrize("energy", [False, True])
def test_each_gabor_filter_prefers_its_own_grating_and_ignores_brightness(energy):
    filters, y, x = nn.Gabor(energy=energy), torch.arange(15)[:, None], torch.arange(15)
    for n in range(4):
        angle = (n + 0.5) * math.pi / 4
        grating = torch.cos(2 * math.pi / 5 * (x * math.cos(angle) + y * math.sin(angle)))
        assert filters(grating[None, None]).mean((2, 3)).argmax() == n
    flat = filters(torch.full((2, 3, 9, 9), 0.7))
    assert flat.shape == (2, 12, 9, 9)
    assert flat.max() < 1e-6


def test_pooling_passes_the_first_spike_and_inhibition_delays_the_later():
    times = torch.tensor([[4, 2, 3, INF, INF, INF, 1], [INF] * 7]).view(1, 1, 2, 7)
    assert nn.FirstSpikePool(2)(times).flatten().tolist() == [2, 3, INF, 1]
    delayed = nn.FirstSpikePool(2, inhibition=[0.5, 0.25])(times)
    assert delayed.flatten().tolist() == [2, 3 * 1.5 * 1.25, INF, 1]
    both = torch.tensor([[1.0, 5.0], [2.0, 3.0]]).view(1, 2, 1, 2)
    assert nn.FirstSpikePool(1, compete=True)(both).flatten().tolist() == [1, INF, INF, 3]


def test_low_pass_is_the_leaky_integrators_last_potential_in_any_layout():
    spikes = (torch.rand(9, 2, 4, 5, 3) < 0.5).float().movedim(-1, 2)
    readout, wanted = nn.LowPass(4.0, 0.5), nn.LeakyIntegrator(4.0, 0.5)(spikes)[-1]
    torch.testing.assert_close(readout(spikes), wanted)
    torch.testing.assert_close(readout.stream(spikes[4:], readout.stream(spikes[:4])[1])[0], wanted)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: nn.Gabor(4), "odd"),
        (lambda: nn.DifferenceOfGaussians(sigmas=(2, 1)), "sigmas"),
        (lambda: nn.FirstSpikePool(2, 0), "stride"),
    ],
)
def test_bad_settings_are_refused(make, name):
    with pytest.raises(InputError, match=name):
        make()
