import pytest
import torch
from torch import nn as tnn

from snnlab import analysis, nn


def test_counts_equal_those_worked_out_on_paper():
    first = tnn.Conv2d(1, 1, 1, bias=False)
    first.weight.data.fill_(1)
    second = tnn.Conv2d(1, 2, 3, stride=2, padding=1)
    second.weight.data.zero_()
    second.bias.data = torch.tensor([9.0, -9])
    layers = [
        first,
        nn.IF(reset="zero"),
        second,
        nn.IF(),
        tnn.AvgPool2d(2),
        tnn.Flatten(),
        nn.Linear(2, 5),
    ]
    image = torch.full((2, 1, 4, 4), 0.01)
    image[..., 0, 0] = image[..., 1, 1] = image[..., 3, 1] = 1.5
    cost = analysis.count_operations(nn.Sequential(nn.Direct(3), *layers), image)
    # The windows cover rows -1 to 1 and 1 to 3, so the three pixels lie in 1, 4 and 2 of them.
    assert cost["spikes/2"] == 3 * 3
    assert cost["accumulates/3"] == (1 + 4 + 2) * 2 * 3
    assert cost["accumulates/7"] == 4 * 3 * 5  # four neurons fire at every step
    assert (cost["accumulates"], cost["multiply_accumulates"]) == (
        102,
        16,
    )  # the image is used once
    assert cost["ann_multiply_accumulates"] == 16 + (2 + 3) ** 2 * 2 + 2 * 5
    assert (cost["energy_uj"], cost["ann_energy_uj"]) == pytest.approx(
        ((102 * 0.9 + 16 * 4.6) / 1e6, 76 * 4.6e-6)
    )


def test_an_own_module_that_keeps_time_apart_costs_the_same_as_a_sequential():
    class Own(tnn.ModuleList):
        def forward(self, x):
            return self[2](self[1](self[0](x)))

    layers, x = [nn.Linear(3, 4), nn.IF(0.1), nn.Linear(4, 2)], torch.rand(5, 7, 3)
    cost = analysis.count_operations(Own(layers), x, samples=7)
    assert cost["ann_multiply_accumulates"] == 3 * 4 + 4 * 2
    assert cost == analysis.count_operations(nn.Sequential(*layers), x, samples=7)
