"""Neurons, synapses, encoders and read-outs. Tensors are time first: `[T, B, ...]`."""

from snnlab.nn.conductance import ConductanceLIF
from snnlab.nn.encoders import Direct, Frames, Latency, Poisson
from snnlab.nn.izhikevich import Izhikevich
from snnlab.nn.layer import Layer, Neuron
from snnlab.nn.lif import IF, LIF, LeakyIntegrator, LIFState
from snnlab.nn.linear import Linear
from snnlab.nn.readouts import Count, MaxPotential, MeanPotential
from snnlab.nn.sequential import OverTime, Sequential
from snnlab.nn.snntorch_neuron import SnnTorchNeuron
from snnlab.nn.surrogates import ArcTan, FastSigmoid, Surrogate, Triangle
from snnlab.nn.winners import KWinners, LateralInhibition

__all__ = [
    "IF",
    "ConductanceLIF",
    "Izhikevich",
    "KWinners",
    "LateralInhibition",
    "LIF",
    "ArcTan",
    "Count",
    "Direct",
    "FastSigmoid",
    "Frames",
    "LIFState",
    "Latency",
    "Layer",
    "LeakyIntegrator",
    "Linear",
    "MaxPotential",
    "MeanPotential",
    "Neuron",
    "OverTime",
    "Poisson",
    "Sequential",
    "SnnTorchNeuron",
    "Surrogate",
    "Triangle",
]
