"""Tests a model. Training ends with the same code, so the two report the same figure."""

import csv
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from snnlab import errors
from snnlab.analysis import Activity
from snnlab.cli import arguments, checkpoint, experiment, folder, process, trainers
from snnlab.cli.arguments import Config
from snnlab.cli.messages import summarise
from snnlab.data import DataModule
from snnlab.errors import InputError
from snnlab.files import as_text, replacing
from snnlab.tasks import Task
from snnlab.tasks.monitor import activity_scalars, confusion_figure
from snnlab.tasks.task import NO_ANSWER

_TRAINER_KEYS = ("trainer.accelerator", "trainer.devices", "trainer.precision")


def measure(
    task: Task, data: DataModule, settings: Config
) -> tuple[Tensor, Tensor, dict[str, float]]:
    """The labels, the answers and the metrics of the test set."""
    with Activity(task.model) as activity, torch.no_grad():
        batches: Any = trainers.for_testing(settings).predict(task, data.batches("test"))
    answers, test = torch.cat(batches).cpu(), data.splits["test"]
    labels = test.labels[test.indices]
    metrics = {"test/accuracy": int((answers == labels).sum()) / len(labels)}
    if unanswered := int((answers == NO_ANSWER).sum()):
        metrics["test/unanswered"] = unanswered
    task.eval().reseed(4)
    with torch.no_grad():
        metrics |= task.findings(data)
    task.train()
    return (
        labels,
        answers,
        metrics | {f"test/{k}": v for k, v in activity_scalars(activity).items()},
    )


def evaluate_checkpoint(path: Path, settings: Config) -> None:
    process.prepare()
    record, stored = checkpoint.load(path, settings.pop("allow", None))
    overwrite = errors.flag("overwrite", settings.pop("overwrite", False))
    given = settings.pop("output_dir", None)
    where = Path(given).expanduser() if given else None
    if where is not None:
        if (where / "config.yaml").exists():
            raise InputError(f"{where} holds a training run. Choose another output_dir.")
        folder.check_free(where, folder.EVALUATION_FILES, overwrite)
    config = record.config
    known = [key for key, _ in arguments.flatten(config) if key.startswith("data.")]
    for key, value in settings.items():
        if key not in (*known, *_TRAINER_KEYS):
            cure = arguments.suggestion(key, [*known, *_TRAINER_KEYS, "output_dir"])
            raise InputError(f"{key} cannot be set for this checkpoint.{cure or ' See --help.'}")
        arguments.assign(config, key, value)
    arguments.apply_to_all_stages(config, settings)
    trainer = experiment.stages_of(config)[record.stage].trainer
    # The machine that trained may have had other devices than this one.
    trainer = {"precision": trainer["precision"], "checkpoint_seconds": 0}
    trainer["accelerator"] = settings.get("trainer.accelerator", "auto")
    trainer["devices"] = settings.get("trainer.devices", 1)
    trainers.check(trainer)

    task, data = checkpoint.restore(record, stored), experiment.load_data(config)
    record.check_fits(data)
    labels, answers, metrics = measure(task, data, trainer)

    if where is None:
        home = path.absolute().parent
        where = folder.new_folder(
            (home.parent if home.name == "checkpoints" else home) / "evaluation"
        )
    (where / "figures").mkdir(parents=True, exist_ok=True)
    folder.write_metrics(where, metrics)
    _write_predictions(where / "predictions.csv", labels, answers, data.classes)
    figures = task.eval().figures(data) | {
        "confusion": confusion_figure(labels, answers, data.classes)
    }
    for name, figure in figures.items():
        figure.savefig(where / "figures" / f"{name}.png", dpi=120)
    summarise(metrics, {name.partition(".")[0]: where / name for name in folder.EVALUATION_FILES})


def _write_predictions(path: Path, labels: Tensor, answers: Tensor, classes: list[str]) -> None:
    names = [*map(as_text, classes), ""]  # no answer, -1, is an empty cell
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["sample", "label", "prediction"])
        for sample, (label, answer) in enumerate(
            zip(labels.tolist(), answers.tolist(), strict=True)
        ):
            writer.writerow([sample, names[label], names[answer]])
