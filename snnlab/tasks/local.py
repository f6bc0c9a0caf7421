"""Learning by a local rule, with labels attached afterwards."""

import logging
from collections.abc import Iterator
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from snnlab import errors
from snnlab.data import DataModule
from snnlab.errors import InputError
from snnlab.models.local import LocalModel
from snnlab.tasks.task import ONE_STEP, Task

log = logging.getLogger(__name__)


class RuleTask(Task):
    """What tasks without gradients share."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__(model)
        self.automatic_optimization = False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It changes nothing, but Lightning counts `global_step` and `max_steps` by its steps.
        return torch.optim.SGD([torch.zeros(1)], lr=0.0)

    def count_step(self) -> None:
        if self._trainer is not None:
            self.optimizers().step()  # type: ignore[union-attr]


class LocalTask(RuleTask):
    """Has a `LocalModel` learn from inputs alone. Labels only fit its read-out, with learning off.

    Args:
        label_samples: How many training samples fit the read-out before each validation; all if
            None. After training, all of them do.
        study: An object that adds `findings(model, data)` and `figures(model, data)` of its own.
    """

    def __init__(
        self, model: LocalModel, label_samples: int | None = None, study: Any = None
    ) -> None:
        if not isinstance(model, LocalModel):
            raise InputError("This model has no local rule to learn by. Use task=gradient.")
        super().__init__(model)
        self.label_samples = label_samples
        if label_samples is not None:
            errors.whole("label_samples", label_samples)
        self.study = study
        self._warned: set[str] = set()
        self._labelled = False  # since the last batch

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        self._labelled = False
        self.model.begin_epoch(self.current_epoch, self.trainer.max_epochs)

    def _learn(self, inputs: Tensor, labels: Tensor) -> dict[str, Tensor]:
        if self._trainer is None or self.trainer.world_size == 1:
            return self.model.learn(inputs)
        shared = self.model.shared_state()
        before = [tensor.clone() for tensor in shared]
        numbers = self.model.learn(inputs)
        for tensor, old in zip(shared, before, strict=True):
            tensor.copy_(old + self.trainer.strategy.reduce(tensor - old, reduce_op="sum"))
        self.model.settle(self.trainer.strategy.reduce)
        return numbers

    def check_parallel(self) -> None:
        self.model.shared_state()

    @torch.no_grad()
    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> dict[str, Tensor]:
        numbers = self._learn(*batch)
        self.count_step()
        if self._trainer is not None:
            fault = self.model.fault({key: float(value) for key, value in numbers.items()})
            if fault and fault not in self._warned:
                self._warned.add(fault)
                log.warning("Warning: %s", fault)
        return numbers

    def _batches(self, data: DataModule, split: str, limit: int | None = None) -> Iterator[Any]:
        for index, (inputs, labels) in enumerate(data.batches(split, limit)):
            self.reseed(3 if split == "test" else 5, index)  # as in `predict_step`
            yield inputs.to(self.device), labels.to(self.device)

    def on_validation_epoch_start(self) -> None:
        if not self._labelled:
            self.model.label(self._batches(self.trainer.datamodule, "train", self.label_samples))  # type: ignore[attr-defined]
            self._labelled = True

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation:  # or `last.ckpt` would have no read-out
            with torch.no_grad():
                self.eval().on_validation_epoch_start()
            self.train()

    def finish(self, data: DataModule, validated: bool) -> None:
        whole = (self.label_samples or data.size("train")) >= data.size("train")
        if not (whole and (validated or self._labelled)):
            self.model.label(self._batches(data, "train"))

    def findings(self, data: DataModule) -> dict[str, float]:
        found = self.model.findings(self._batches(data, "test"))
        return found | (self.study.findings(self.model, data) if self.study else {})

    def figures(self, data: DataModule) -> dict[str, Figure]:
        columns = zip(*self._batches(data, "test", self.model.drawn_samples), strict=True)
        figures = self.model.figures(*map(torch.cat, columns), data.classes)
        return figures | (self.study.figures(self.model, data) if self.study else {})


class TeacherTask(LocalTask):
    """The same for a local rule with a teacher: the model's `teach` gets the labels too."""

    def _learn(self, inputs: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return self.model.teach(inputs, labels)


class ReadoutTask(LocalTask):
    """Only fits the read-out, after stages that have learned the features."""

    def __init__(self, model: LocalModel, study: Any = None) -> None:
        super().__init__(model, study=study)
        self.trainer_settings = ONE_STEP

    def _learn(self, inputs: Tensor, labels: Tensor) -> dict[str, Tensor]:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self.model.eval().label(self._batches(data, "train"))
        self.model.train()
        self._labelled = True
        return {"seen": torch.tensor(data.size("train"))}
