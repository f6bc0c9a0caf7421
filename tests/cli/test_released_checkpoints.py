"""Checkpoints that a release wrote, with the accuracy that it reported. Never write them anew."""

import json
from pathlib import Path
from unittest import mock

import pytest

from snnlab import cli

FOLDER = Path(__file__).parents[1] / "checkpoints"
ACCURACY = json.loads((FOLDER / "accuracy.json").read_text())


@pytest.mark.parametrize("name", ACCURACY)
def test_it_opens_evaluates_and_resumes(name):
    with (
        mock.patch("snnlab.tasks.monitor.Monitor._draw"),
        mock.patch("matplotlib.figure.Figure.savefig"),
    ):
        cli.evaluate([f"checkpoint={FOLDER / name}", "output_dir=out"])
        cli.train([f"resume={FOLDER / name}", "output_dir=run", "trainer.max_epochs=3"])
    # Rounding differs between processors.
    assert json.loads(Path("out/metrics.json").read_text())["test/accuracy"] == pytest.approx(
        ACCURACY[name], abs=0.03
    )
    assert json.loads(Path("run/metrics.json").read_text())["test/accuracy"] > ACCURACY[name] - 0.15
