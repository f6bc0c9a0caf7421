"""The commands. They import torch only once the arguments are known to be good."""

from snnlab.cli.commands import evaluate, simulate, train

__all__ = ["evaluate", "simulate", "train"]
