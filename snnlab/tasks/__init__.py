"""Lightning modules, one for each way of learning."""

from snnlab.tasks.gradient import GradientTask, warmup_cosine
from snnlab.tasks.task import Task

__all__ = ["GradientTask", "Task", "warmup_cosine"]
