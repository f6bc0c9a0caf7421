"""Whole networks. Each is built from the shape of a sample and the number of classes."""

from snnlab.models.classifier import Classifier
from snnlab.models.feedforward import convnet, mlp, stack
from snnlab.models.diehl_cook import DiehlCook
from snnlab.models.local import LocalModel
from snnlab.models.vote import Vote
from snnlab.models.stochastic_wta import WTAClusterer

__all__ = ["WTAClusterer", "Vote", "LocalModel", "DiehlCook", "Classifier", "convnet", "mlp", "stack"]
