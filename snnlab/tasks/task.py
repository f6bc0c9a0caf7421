"""What every way of learning shares: prediction, validation and seeding."""

from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from matplotlib.figure import Figure
from torch import Tensor
from torchmetrics import MeanMetric

from snnlab.analysis.portrait import activity_figures, weight_figures
from snnlab.data import DataModule

NO_ANSWER = -1
ONE_STEP = {  # the trainer settings of a task that does all its work at once
    "max_epochs": 1,
    "limit_train_batches": 1,
    "max_steps": -1,
    "patience": None,
    "gradient_clip_val": None,
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
}


def seed_from(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


class Task(LightningModule):
    """Trains `model`, which maps a batch to a score for each class.

    `training_step` returns a dict of numbers to log, such as "loss" and "accuracy".

    A task that changes the model's structure does so in `__init__`. A checkpoint is opened by
    building the tasks of its stages in turn, and then loading the weights.
    """

    classifies = True
    """Whether the model has answers to test when this task is done."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model: Any = model
        self.seed = 0
        self.trainer_settings: dict[str, Any] = {}  # that the task needs, whatever the config says
        self.accuracy = MeanMetric()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.model(inputs)

    def answer(self, scores: Tensor) -> Tensor:
        """The class for each row of scores. A row that is all -inf is no answer, -1."""
        top, classes = scores.max(1)
        return torch.where(top > -torch.inf, classes, NO_ANSWER)

    def figures(self, data: DataModule) -> dict[str, Figure]:
        """Pictures of the model as it is now, for TensorBoard and for evaluation."""
        inputs, _ = next(iter(data.batches("test", limit=1)))
        activity = activity_figures(self.model, inputs.to(self.device))
        return activity | weight_figures(self.model, data.shape)

    def findings(self, data: DataModule) -> dict[str, float]:
        """Measures of the trained model beyond its accuracy, for `metrics.json`."""
        return {}

    def load_given(self) -> None:
        """Read any files that a new run starts from. Opening a checkpoint does not call this."""

    def check_parallel(self) -> None:
        """Raise `InputError` if the task cannot learn in several processes."""

    def finish(self, data: DataModule, validated: bool) -> None:
        """Last work on the model, in `eval()` mode. If `validated`, it has the best epoch's state."""

    def reseed(self, *keys: int) -> None:
        """Make the random numbers that follow depend on the seed and on `keys` alone.

        Done for every batch, this lets a run resume anywhere with no random state to store.
        """
        seed = seed_from(self.seed, *keys)
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.manual_seed(seed)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self.reseed(1 + 10 * self.global_rank, self.current_epoch, batch_idx)

    def on_validation_batch_start(
        self, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self.reseed(2, batch_idx)

    def score(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """The scores for a validation batch. A task may log more about it here."""
        return self(inputs)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        inputs, labels = batch
        answers = self.answer(self.score(inputs, labels))
        self.accuracy.update((answers == labels).float())
        self.log("val/accuracy", self.accuracy, batch_size=len(labels), prog_bar=True)
        return answers

    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        self.reseed(3, batch_idx)
        return self.answer(self(batch[0]))
