"""From a command line to a run."""

import sys
from collections.abc import Sequence

from snnlab.cli import arguments, usage
from snnlab.cli.messages import reporting


def train(argv: Sequence[str] | None = None) -> None:
    """`train.py`, with the arguments of the command line unless others are given."""
    words = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help"} & set(words):
        print(usage.for_train())
        return
    with reporting():
        if any(word.startswith("resume=") for word in words):
            settings = arguments.parse(words)
            from snnlab.cli.training import resume

            resume(settings)
        else:
            from snnlab.cli.compose import run_jobs

            run_jobs(words)


def evaluate(argv: Sequence[str] | None = None) -> None:
    """`evaluate.py`, with the arguments of the command line unless others are given."""
    words = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help"} & set(words):
        print(usage.EVALUATE)
        return
    with reporting():
        settings = arguments.parse(words)
        path = arguments.checkpoint_path(settings, "checkpoint")
        if "nir" in settings:
            from snnlab.cli.exporting import export_checkpoint

            export_checkpoint(path, settings)
        else:
            from snnlab.cli.evaluation import evaluate_checkpoint

            evaluate_checkpoint(path, settings)


def simulate(argv: Sequence[str] | None = None) -> None:
    """`simulate.py`, with the arguments of the command line unless others are given."""
    words = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help"} & set(words):
        print(usage.SIMULATE)
        return
    with reporting():
        settings = arguments.parse(words)
        from snnlab.cli.simulation import run

        run(settings)
