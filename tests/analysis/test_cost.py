import pytest
import snntorch
import torch
from torch import nn as tnn
from torch.nn.utils import prune

from snnlab import analysis, convert, nn


def test_counts_equal_those_worked_out_on_paper():
    first = tnn.Conv2d(1, 1, 1, bias=False)
    first.weight.data.fill_(1)
    second = tnn.Conv2d(1, 2, 3, stride=2, padding=1)
    second.weight.data.fill_(0.01)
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


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Linear(5, 4), (5,)),
        (lambda: tnn.Conv2d(4, 6, 3, 2, 1, groups=2), (4, 5, 5)),
        (lambda: tnn.ConvTranspose2d(4, 6, 3, 2, 1, groups=2), (4, 3, 3)),
    ],
)
def test_pruned_synapses_are_not_counted(make, shape):
    layer, spikes = prune.l1_unstructured(make(), "weight", 0.75), torch.rand(3, 2, *shape).round()
    cost = analysis.count_operations(nn.Sequential(layer), spikes, samples=2)
    assert cost["connection_sparsity"] == pytest.approx(0.75)
    assert cost["footprint_bytes"] == 4 * (layer.weight.numel() + layer.bias.numel())
    layer.weight_orig.data.fill_(1)  # so that each output is the number of spikes that reach it
    layer.bias.data.zero_()
    assert cost["accumulates"] == layer(spikes.flatten(0, 1)).sum() / 2


def test_size_and_sparsity_of_a_compressed_recurrent_network():
    network = nn.Sequential(nn.Linear(8, 4), nn.Recurrent(nn.IF(reset="zero"), 4))
    network[0].bias.data = torch.tensor([99.0, -99, -99, -99])
    convert.prune(network, 0.5)
    convert.quantise(network, 4)
    cost = analysis.count_operations(network, torch.zeros(5, 2, 8), samples=2)
    assert (
        cost["footprint_bytes"] == (32 + 16) // 2 + 4 * (4 + 4) + 4 * 4
    )  # weights, scales, biases
    assert (cost["connection_sparsity"], cost["activation_sparsity"]) == (0.5, 0.75)
    assert cost["accumulates"] == 5 * network[1].weight[:, 0].count_nonzero()


@pytest.mark.filterwarnings("error:.*reference loop")
def test_the_weights_within_a_neuron_of_snntorch_are_counted_without_a_warning():
    network = nn.Sequential(snntorch.RLeaky(0.9, linear_features=4))
    x = 3 * torch.rand(6, 2, 4)
    counts = analysis.count_operations(network, x, samples=2)
    assert counts["accumulates"] == 4 * network(x)[:-1].sum() / 2 > 0
    assert network[0].fused
