"""Lightning modules, one for each way of learning."""

from snnlab.tasks.bars import BarStudy
from snnlab.tasks.conversion import ConversionTask
from snnlab.tasks.gradient import GradientTask, warmup_cosine
from snnlab.tasks.local import LocalTask, TeacherTask
from snnlab.tasks.task import Task

__all__ = [
    "BarStudy",
    "ConversionTask",
    "GradientTask",
    "LocalTask",
    "Task",
    "TeacherTask",
    "warmup_cosine",
]
