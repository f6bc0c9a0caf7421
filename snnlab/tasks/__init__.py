"""Lightning modules, one for each way of learning."""

from snnlab.analysis.bars import BarStudy
from snnlab.tasks.conversion import ConversionTask
from snnlab.tasks.gradient import GradientTask, linear_decay, warmup_cosine
from snnlab.tasks.local import LocalTask, ReadoutTask, TeacherTask
from snnlab.tasks.muon import Muon
from snnlab.tasks.pretrain import PretrainTask
from snnlab.tasks.spike_backprop import SpikeBackpropTask
from snnlab.tasks.task import Task

__all__ = [
    "BarStudy",
    "ConversionTask",
    "GradientTask",
    "LocalTask",
    "Muon",
    "PretrainTask",
    "ReadoutTask",
    "SpikeBackpropTask",
    "Task",
    "TeacherTask",
    "linear_decay",
    "warmup_cosine",
]
