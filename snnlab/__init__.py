"""Spiking neural networks as ordinary torch modules. Start with `from snnlab import nn`."""

__version__ = "0.1.0"

__all__ = ["__version__"]
