"""Layered networks for training by gradient.

`encoder` and `neuron` are classes or partial calls. They are given `steps`, `dt` and `shape` if
they take them. The last layer fires if the read-out counts spikes, and integrates if not.
"""

from collections.abc import Sequence

import torch

from snnlab import errors, nn
from snnlab.errors import InputError
from snnlab.models.builder import Builder, Make, check_image, sizes
from snnlab.models.classifier import Classifier


def mlp(
    input_shape: Sequence[int],
    classes: int,
    hidden: Sequence[int] = (256,),
    *,
    dropout: float = 0.0,
    steps: int = 8,
    dt: float = 1.0,
    encoder: Make = nn.Direct,
    neuron: Make = nn.LIF,
    readout: nn.Layer | None = None,
) -> Classifier:
    """Fully connected layers of the sizes in `hidden`, each followed by neurons and dropout."""
    net = Builder(input_shape, steps, dt, encoder, neuron)
    for size in sizes("hidden", hidden):
        net.linear(size)
        net.neurons()
        net.dropout(dropout)
    return net.finish(classes, readout)


def convnet(
    input_shape: Sequence[int],
    classes: int,
    channels: Sequence[int] = (32, 64),
    *,
    kernel_size: int = 3,
    pool: Sequence[int] | int = 2,
    hidden: Sequence[int] = (),
    dropout: float = 0.0,
    steps: int = 4,
    dt: float = 1.0,
    encoder: Make = nn.Direct,
    neuron: Make = nn.LIF,
    readout: nn.Layer | None = None,
) -> Classifier:
    """Blocks of convolution, max pooling, batch norm and neurons, then fully connected layers.

    `pool` is one size for all blocks or a size for each, where 1 is no pooling. Pooling the
    currents, not the spikes, leaves a quarter of the neurons to simulate.
    """
    net = Builder(input_shape, steps, dt, encoder, neuron)
    widths, pools = sizes("channels", channels), sizes("pool", pool)
    if len(pools) not in (1, len(widths)):
        raise InputError(
            f"pool has {len(pools)} sizes for {len(widths)} blocks. Give one for each."
        )
    check_image(net.shape)
    side = errors.whole("kernel_size", kernel_size)
    for width, size in zip(widths, pools * len(widths), strict=False):
        conv = torch.nn.Conv2d(net.shape[0], width, side, padding=side // 2, bias=False)
        net.add("conv", conv.to(memory_format=torch.channels_last))  # type: ignore[call-overload]
        if size > 1:
            net.add("pool", torch.nn.MaxPool2d(size))
        net.add("norm", torch.nn.BatchNorm2d(width))
        net.neurons()
    for size in sizes("hidden", hidden):
        net.linear(size)
        net.neurons()
    net.dropout(dropout)
    return net.finish(classes, readout)


def stack(
    input_shape: Sequence[int],
    classes: int,
    layers: Sequence[torch.nn.Module | str],
    *,
    steps: int = 8,
    dt: float = 1.0,
    encoder: Make = nn.Direct,
    neuron: Make = nn.LIF,
    readout: nn.Layer | None = None,
) -> Classifier:
    """Any `layers`, then a fully connected one to the classes. "neurons" stands for `neuron`."""
    net = Builder(input_shape, steps, dt, encoder, neuron)
    for layer in layers:
        if isinstance(layer, torch.nn.Module):
            net.add(type(layer).__name__.lower() + "_", layer)
        elif layer == "neurons":
            net.neurons()
        else:
            raise InputError(f"A layer must have a _target_, or be 'neurons', not {layer!r}.")
    return net.finish(classes, readout)
