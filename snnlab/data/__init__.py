"""Lightning data modules and file readers."""

from snnlab.data.audio import FSDD
from snnlab.data.augment import Augment
from snnlab.data.bars import Bars
from snnlab.data.features import Cancer, Charts, Features, Iris, Wine
from snnlab.data.images import MNIST, Digits, FashionMNIST
from snnlab.data.module import DataModule, Samples
from snnlab.data.nmnist import NMNIST
from snnlab.data.shapes import Shapes
from snnlab.data.shd import SHD
from snnlab.data.timing import Timing

__all__ = [
    "FSDD",
    "MNIST",
    "NMNIST",
    "SHD",
    "Augment",
    "Bars",
    "Cancer",
    "Charts",
    "DataModule",
    "Digits",
    "FashionMNIST",
    "Features",
    "Iris",
    "Samples",
    "Shapes",
    "Timing",
    "Wine",
]
