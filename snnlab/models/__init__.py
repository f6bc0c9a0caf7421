"""Whole networks. Each is built from the shape of a sample and the number of classes."""

from snnlab.models.classifier import Classifier
from snnlab.models.feedforward import convnet, mlp, stack

__all__ = ["Classifier", "convnet", "mlp", "stack"]
