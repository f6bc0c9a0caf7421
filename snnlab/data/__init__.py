"""Lightning data modules and file readers."""

from snnlab.data.augment import Augment
from snnlab.data.images import MNIST, Digits, FashionMNIST
from snnlab.data.module import DataModule, Samples
from snnlab.data.nmnist import NMNIST
from snnlab.data.bars import Bars

__all__ = ["Bars", "MNIST", "NMNIST", "Augment", "DataModule", "Digits", "FashionMNIST", "Samples"]
