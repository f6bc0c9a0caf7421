"""The commands. They import torch only once the arguments are known to be good."""

from snnlab.cli.commands import evaluate, train

__all__ = ["evaluate", "train"]
