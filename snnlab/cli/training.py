"""Runs an experiment's stages, from the start or from a checkpoint."""

import shlex
import sys
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from snnlab import errors
from snnlab.cli import arguments, checkpoint, experiment, folder, process, trainers
from snnlab.cli.arguments import Config
from snnlab.cli.checkpoint import Record
from snnlab.cli.evaluation import measure
from snnlab.cli.messages import Stopped, log, summarise
from snnlab.cli.saving import Saver, Signalled
from snnlab.data import DataModule
from snnlab.errors import InputError
from snnlab.tasks import Task
from snnlab.tasks.monitor import Monitor, confusion_figure
from snnlab.tasks.progress import Diverged, Progress, batches_done

# Settings that say where things are, and so may change when a run resumes.
_PLACES = ("data.root", "data.path", "data.cache", "data.num_workers", "output_dir")


def start(config: Config) -> dict[str, float]:
    began = time.perf_counter()
    process.prepare()
    if config.pop("resume") or config.pop("allow"):
        raise InputError("Give resume=FILE on the command line. allow applies only along with it.")
    overwrite = errors.flag("overwrite", config.pop("overwrite"))
    stages = experiment.stages_of(config)
    for stage in stages:
        trainers.check(stage.trainer)
    if config["output_dir"] is not None:
        folder.check_free(Path(str(config["output_dir"])).expanduser(), folder.RUN_FILES, overwrite)
    for key in ("data.root", "data.path", "data.cache"):  # so that they hold from any folder
        if isinstance(place := arguments.lookup(config, key), str):
            arguments.assign(config, key, str(Path(place).expanduser().absolute()))
    data = experiment.load_data(config)
    if len(stages) > 1:  # a mistake in the last stage should not wait for the first to train
        experiment.replay(config, data.shape, len(data.classes), len(stages) - 1)
    task = experiment.replay(config, data.shape, len(data.classes), 0)
    record = Record(config, data.classes, list(data.shape), data.state_dict(), 0, {})
    return _run(record, data, task, folder.claim_run_folder(config, overwrite), None, began)


def resume(settings: Config) -> dict[str, float]:
    began = time.perf_counter()
    process.prepare()
    path = arguments.checkpoint_path(settings, "resume")
    record, stored = checkpoint.load(path, settings.pop("allow", None))
    if "loops" not in stored or "optimizer_states" not in stored:
        raise InputError(f"{path.name} holds weights only. Resume from the run's last.ckpt.")
    overwrite = errors.flag("overwrite", settings.pop("overwrite", False))
    config = record.config
    _change(config, settings)
    for stage in experiment.stages_of(config)[record.stage :]:
        trainers.check(stage.trainer)
    data = experiment.load_data(config)
    record.check_fits(data)
    task = checkpoint.restore(record, stored)

    home, config["output_dir"] = path.absolute().parent.parent, settings.get("output_dir")
    asked = Path(config["output_dir"] or home).expanduser()
    in_place = path.absolute().parent.name == "checkpoints" and asked.resolve() == home.resolve()
    where = home if in_place else folder.claim_run_folder(config, overwrite)
    log.info("Resuming from %s", path)
    return _run(record, data, task, where, (path, stored), began)


def _change(config: Config, settings: Config) -> None:
    """Apply the settings given with `resume`. Repeating those of the first command does no harm."""
    first = dict(arguments.split(word) for word in config["overrides"])
    for key, value in settings.items():
        stored = arguments.lookup(config, key)
        is_trainer = key.startswith("trainer.") or key.split(".")[:3:2] == ["stages", "trainer"]
        if is_trainer or (key in _PLACES and stored is not arguments.MISSING):
            arguments.assign(config, key, value)
        elif stored != value and first.get(key) != str(value):
            raise InputError(
                f"{key} cannot change when a run resumes: only trainer.* and {', '.join(_PLACES)} "
                "can. Leave it out, or start a new run."
            )
    arguments.apply_to_all_stages(config, settings)


def _run(
    record: Record,
    data: DataModule,
    task: Task,
    where: Path,
    source: tuple[Path, dict[str, Any]] | None,
    began: float,
) -> dict[str, float]:
    config, stages = record.config, experiment.stages_of(record.config)
    config["output_dir"] = str(where)
    folder.write_config(where, config)
    sizes = ", ".join(f"{data.size(split):,} {split}" for split in data.splits)
    log.info("%s, seed %d: %s samples", config["experiment"], config["seed"], sizes)
    metrics = dict(record.metrics)
    for index in range(record.stage, len(stages)):
        if index > record.stage:
            task, source = experiment.build_task(config, index, task.model), None
        if len(stages) > 1:
            log.info("Stage %d of %d: %s", index + 1, len(stages), stages[index].name)
        results = _fit(
            record._replace(stage=index, metrics=dict(metrics)), data, task, where, source
        )
        prefix = "" if index == len(stages) - 1 else f"{stages[index].name}/"
        metrics |= {prefix + key: value for key, value in results.items()}
    metrics["seconds"] = time.perf_counter() - began
    folder.write_metrics(where, metrics)
    paths = {"run folder": where, "best checkpoint": where / "checkpoints" / "best.ckpt"}
    summarise(metrics, paths | {"TensorBoard logs": where / "tensorboard"})
    return metrics


def _fit(
    record: Record,
    data: DataModule,
    task: Task,
    where: Path,
    source: tuple[Path, dict[str, Any]] | None,
) -> dict[str, float]:
    """Train one stage, leave its best weights in `task`, and test them."""
    stages = experiment.stages_of(record.config)
    name, _, settings = stages[record.stage]
    if not data.size("val"):
        if settings.get("patience") is not None:
            raise InputError("trainer.patience needs validation data. Raise data.validation.")
        settings = settings | {"limit_val_batches": 0}
    version = name if len(stages) > 1 else ""
    logger = TensorBoardLogger(where, "tensorboard", version, default_hp_metric=False)
    progress, saver = Progress(), Saver(where, record, settings["checkpoint_seconds"])
    if source is not None and _stopped_early(source[1], settings):
        settings = settings | {"max_epochs": source[1]["epoch"] + 1}
    trainer = trainers.for_training(settings, [progress, Monitor(), saver], logger)
    data.order_seed = task.seed
    _describe(task, trainer)
    try:
        trainer.fit(task, datamodule=data, ckpt_path=source and source[0], weights_only=True)
    except Diverged as error:
        kept = (
            f"{saver.last} is the last good state" if saver.last.exists() else "nothing was saved"
        )
        raise Stopped(
            f"Error: {error} in epoch {trainer.current_epoch + 1}; {kept}.\n"
            "Lower the learning rate, set trainer.gradient_clip_val, or check the data."
        ) from error
    except Signalled as error:
        command = shlex.join([sys.argv[0], f"resume={saver.last}"])
        command = f"python {command}" if sys.argv[0].endswith(".py") else command
        advice = f" To go on:\n{command}" if saver.last.exists() else ""
        raise Stopped(f"Stopped.{advice}", status=128 + error.args[0]) from error
    except lightning.fabric.utilities.exceptions.MisconfigurationException as error:
        raise InputError(f"In trainer: {error}") from error

    if not saver.last.exists() or trainer.max_epochs == 0:
        trainer.save_checkpoint(saver.last, weights_only=False)
    if saver.best_weights:
        task.load_state_dict(saver.best_weights)
    with torch.no_grad():
        task.to(trainer.strategy.root_device).eval().finish(data, bool(saver.best_weights))
    task.cpu().train()
    checkpoint.save({"state_dict": task.state_dict(), "snnlab": record.entry()}, saver.best)

    labels, answers, metrics = measure(task, data, settings)
    metrics = saver.best_metrics | metrics | {"train/epochs": trainer.current_epoch}
    metrics |= progress.totals
    metrics["train/samples_per_second"] = progress.samples_per_second
    step = batches_done(trainer)
    figure = confusion_figure(labels, answers, data.classes)
    logger.experiment.add_figure("test/confusion", figure, step, close=False)
    shown = {k: v for k, v in arguments.flatten(record.config) if not k.endswith("_partial_")}
    headline: dict[str, float] = {
        key: metrics[key] for key in ("val/accuracy", "test/accuracy") if key in metrics
    }
    logger.log_hyperparams(shown, headline, step)
    logger.finalize("success")
    return metrics


def _stopped_early(stored: dict[str, Any], settings: Config) -> bool:
    waits = [state.get("wait_count", 0) for state in stored["callbacks"].values()]
    return settings.get("patience") is not None and max(waits) >= settings["patience"]


def _kernels(module: Any, device: torch.device, dtype: torch.dtype) -> set[str]:
    if callable(getattr(module, "kernel", None)):
        return {module.kernel(device, dtype)}
    return {name for part in module.children() for name in _kernels(part, device, dtype)}


def _describe(task: Task, trainer: lightning.Trainer) -> None:
    device = trainer.strategy.root_device
    dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
    kernels = _kernels(task.model, device, dtype)
    log.info(
        "%s parameters on %s%s; kernel: %s",
        f"{sum(parameter.numel() for parameter in task.parameters()):,}",
        device.type,
        f" ({torch.get_num_threads()} threads)" if device.type == "cpu" else "",
        ", ".join(sorted(kernels)) or "torch",
    )
