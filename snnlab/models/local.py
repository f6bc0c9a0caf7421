"""The base of models that learn by a local rule, and get their labels afterwards."""

from collections.abc import Callable, Iterable

import torch
from matplotlib.figure import Figure
from torch import Tensor

from snnlab.errors import InputError

Batches = Iterable[tuple[Tensor, Tensor]]


class LocalModel(torch.nn.Module):
    """Scores a batch as `readout(features(x))`. The read-out has a method `fit(batches)`."""

    readout: torch.nn.Module
    drawn_samples = 200  # that `figures` is given

    def learn(self, x: Tensor) -> dict[str, Tensor]:
        """Learn from a batch, without its labels. Returns numbers to log."""
        raise InputError(f"{type(self).__name__} cannot learn without labels. Use task=teacher.")

    def teach(self, x: Tensor, labels: Tensor) -> dict[str, Tensor]:
        """Learn from a batch with a teacher. A model defines this or `learn`."""
        raise InputError(f"{type(self).__name__} learns without a teacher. Use task=local.")

    def features(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define features().")

    def forward(self, x: Tensor) -> Tensor:
        return self.readout(self.features(x))

    def label(self, batches: Batches) -> None:
        """Fit the read-out, in `eval()` mode."""
        self.readout.fit((self.features(x), labels) for x, labels in batches)  # type: ignore[operator]

    def shared_state(self) -> list[Tensor]:
        """For learning in several processes: the tensors whose changes are added up after each batch."""
        raise InputError(
            f"{type(self).__name__} learns one sample after the other, and has no batched form. "
            "Set trainer.devices=1."
        )

    def settle(self, mean: Callable[[Tensor], Tensor]) -> None:
        """After that, restore any bounds. `mean` averages a tensor over the processes."""

    def begin_epoch(self, epoch: int, epochs: int) -> None:
        """For settings that follow a schedule."""

    def fault(self, numbers: dict[str, float]) -> str | None:
        """What the numbers from `learn` show to be wrong, and the cure."""
        return None

    def figures(self, x: Tensor, labels: Tensor, classes: list[str]) -> dict[str, Figure]:
        """Pictures of the model, given some samples."""
        return {}

    def findings(self, batches: Batches) -> dict[str, float]:
        """Measures on the test set beyond the accuracy."""
        return {}
