"""Lightning modules, one for each way of learning."""

from snnlab.tasks.gradient import GradientTask, warmup_cosine
from snnlab.tasks.task import Task
from snnlab.tasks.bars import BarStudy
from snnlab.tasks.local import LocalTask

__all__ = ["LocalTask", "BarStudy", "GradientTask", "Task", "warmup_cosine"]
