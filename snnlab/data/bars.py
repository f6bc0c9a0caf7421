"""Generated images of a bar, 29 x 29. A pixel of the bar is 1."""

import math
from typing import Any

import torch
from torch import Tensor

from snnlab import errors
from snnlab.data.module import DataModule
from snnlab.data.samples import Samples

SIDE, WIDTH, RADIUS = 29, 7, 15
_ANGLE_CLASSES = 10


class Bars(DataModule):
    """Generated images of noisy bars (Rieger, 2023).

    Args:
        kind: "rotated" is a bar through the centre at any angle, masked to a circle. Its class is
            the angle, in steps of 18 degrees. "placed" is a bar at any position, whose class is
            horizontal or vertical. It has two more channels, as cues for prior neurons, of which
            that of its class is 1.
        images: The number of images.
        noise: The chance that a pixel is flipped.
        **options: The arguments of `DataModule`, such as `batch_size`.
    """

    def __init__(
        self, kind: str = "rotated", images: int = 4000, noise: float = 0.1, **options: Any
    ) -> None:
        super().__init__(**options)
        self.rotated = errors.choice("kind", kind, ("rotated", "placed")) == "rotated"
        self.images = errors.whole("images", images, least=4)
        self.noise = errors.number("noise", noise, least=0, most=1)
        steps = [f"{18 * n} to {18 * n + 18}" for n in range(_ANGLE_CLASSES)]
        self.classes = steps if self.rotated else ["horizontal", "vertical"]

    def read(self) -> tuple[Samples, Samples]:
        generator = torch.Generator().manual_seed(self.split_seed)
        # `images` are trained on, whatever share is held out beside them.
        counts = round(self.images / (1 - self.validation)), self.images // 4
        return self._random(counts[0], generator), self._random(counts[1], generator)

    def _random(self, count: int, generator: torch.Generator) -> Samples:
        if self.rotated:
            angles = 180 * torch.rand(count, generator=generator)
            return Samples(self.at_angles(angles, generator), (angles / 18).long())
        labels = torch.randint(2, (count,), generator=generator)
        places = torch.randint(SIDE, (count,), generator=generator)
        return Samples(self.with_cues(self.at_places(labels, places), labels, generator), labels)

    def _noisy(self, images: Tensor, generator: torch.Generator | None) -> Tensor:
        return images ^ (torch.rand(images.shape, generator=generator) < self.noise)

    def at_angles(self, degrees: Tensor, generator: torch.Generator | None = None) -> Tensor:
        axis, angles = torch.arange(SIDE) - SIDE // 2, degrees.view(-1, 1, 1, 1) * (math.pi / 180)
        bars = (axis[:, None] * angles.cos() + axis * angles.sin()).abs() < WIDTH / 2
        return self._noisy(bars, generator) & (axis[:, None] ** 2 + axis**2 <= RADIUS**2)

    @staticmethod
    def at_places(vertical: Tensor, places: Tensor) -> Tensor:
        lines = (torch.arange(SIDE) - places.view(-1, 1, 1, 1)).abs() < WIDTH / 2
        return torch.where(vertical.view(-1, 1, 1, 1) > 0, lines, lines.transpose(2, 3))

    def with_cues(
        self, bars: Tensor, cues: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        """Noisy samples. A cue of -1 leaves both groups of prior neurons silent."""
        planes = (cues[:, None] == torch.arange(2)).view(-1, 2, 1, 1).expand(-1, 2, SIDE, SIDE)
        return torch.cat([self._noisy(bars, generator), planes], 1)
