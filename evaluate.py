"""Evaluate a checkpoint: `python evaluate.py checkpoint=FILE`."""

from snnlab.cli import evaluate

if __name__ == "__main__":
    evaluate()
