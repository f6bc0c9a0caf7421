"""The three parts of a clocked classifier."""

from typing import Any

from torch import Tensor

from snnlab import nn


class Classifier(nn.Layer):
    """Takes a batch through an encoder, a network and a read-out to scores, `[B, classes]`."""

    def __init__(self, encoder: nn.Layer, network: nn.Layer, readout: nn.Layer) -> None:
        super().__init__()
        self.encoder, self.network, self.readout = encoder, network, readout

    def sequence(self, x: Tensor) -> Tensor:
        """What the last layer gives at every step, `[T, B, classes]`."""
        return self.network(self.encoder(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.readout(self.sequence(x))

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        states = []
        parts = (self.encoder, self.network, self.readout)
        for part, own in zip(parts, state or (None,) * 3, strict=True):
            x, own = part.stream(x, own)
            states.append(own)
        return x, tuple(states)
