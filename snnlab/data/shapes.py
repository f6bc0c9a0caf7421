"""Four generated figures that overlap heavily."""

from typing import Any

import torch

from snnlab import errors
from snnlab.data.module import DataModule
from snnlab.data.samples import Samples


class Shapes(DataModule):
    """Generated images of a filled square, disc, diamond and triangle, in 28 x 28 pixels.

    All lie within the square, and the diamond within the disc.

    Args:
        copies: The number of noisy images of each shape.
        noise: The chance that a pixel is flipped.
        **options: The arguments of `DataModule`, such as `batch_size`.
    """

    def __init__(self, copies: int = 80, noise: float = 0.02, **options: Any) -> None:
        super().__init__(**options)
        self.copies = errors.whole("copies", copies)
        self.noise = errors.number("noise", noise, least=0, most=1)
        self.classes = ["square", "disc", "diamond", "triangle"]

    def read(self) -> tuple[Samples, Samples]:
        x = (torch.arange(28) - 13.5).abs()
        y = torch.arange(28)[:, None] - 13.5
        square = (x < 10) & (y.abs() < 10)
        figures = torch.stack(
            [square, x**2 + y**2 < 100, x + y.abs() < 10.5, square & (2 * x < y + 11)]
        )
        generator = torch.Generator().manual_seed(self.split_seed)
        labels = torch.arange(4).repeat(self.copies)
        flips = torch.rand(2, len(labels), 1, 28, 28, generator=generator) < self.noise
        train, test = figures[labels, None] ^ flips
        return Samples(train, labels), Samples(test, labels)
