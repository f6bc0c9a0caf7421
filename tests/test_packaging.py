import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_command_finds_its_configs_in_the_layout_of_a_wheel(tmp_path):
    """Building a real wheel would need the network, so this copies what `pyproject.toml` lists."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    wheel, site = project["tool"]["hatch"]["build"]["targets"]["wheel"], tmp_path / "site"
    places = {name: name for name in wheel["packages"]} | wheel.get("force-include", {})
    for source, target in places.items():
        shutil.copytree(ROOT / source, site / target, ignore=shutil.ignore_patterns("__pycache__"))
    module, function = project["project"]["scripts"]["snnlab-train"].split(":")
    program = f"import {module} as m; print(m.__file__); m.{function}()"
    printed = subprocess.check_output(
        [sys.executable, "-c", program, "experiment=mnist_mlp", "--cfg", "job"],
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    assert printed.startswith(str(site))
    assert "_target_: snnlab.data.MNIST" in printed
