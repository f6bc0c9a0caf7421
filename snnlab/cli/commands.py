"""From a command line to a run."""

import sys
from collections.abc import Callable, Sequence

from snnlab.cli import arguments, usage
from snnlab.cli.messages import reporting, show


def train(argv: Sequence[str] | None = None) -> None:
    """`train.py`, with the arguments of the command line unless others are given."""
    _command(argv, usage.for_train, _train)


def evaluate(argv: Sequence[str] | None = None) -> None:
    """`evaluate.py`, with the arguments of the command line unless others are given."""
    _command(argv, lambda: usage.EVALUATE, _evaluate)


def simulate(argv: Sequence[str] | None = None) -> None:
    """`simulate.py`, with the arguments of the command line unless others are given."""
    _command(argv, lambda: usage.SIMULATE, _simulate)


def _command(
    argv: Sequence[str] | None, help_text: Callable[[], str], act: Callable[[list[str]], None]
) -> None:
    words = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help"} & set(words):
        show(help_text(), sys.stdout)
        return
    with reporting():
        act(words)


def _train(words: list[str]) -> None:
    if any(word.startswith("resume=") for word in words):
        settings = arguments.parse(words)
        from snnlab.cli.training import resume

        resume(settings)
    else:
        from snnlab.cli.compose import run_jobs

        run_jobs(words)


def _evaluate(words: list[str]) -> None:
    settings = arguments.parse(words)
    path = arguments.checkpoint_path(settings, "checkpoint")
    if "nir" in settings:
        from snnlab.cli.exporting import export_checkpoint

        export_checkpoint(path, settings)
    else:
        from snnlab.cli.evaluation import evaluate_checkpoint

        evaluate_checkpoint(path, settings)


def _simulate(words: list[str]) -> None:
    settings = arguments.parse(words)
    from snnlab.cli.simulation import run

    run(settings)
