"""Local learning rules, and the layers that learn by them."""

from snnlab.plasticity.competitive import CompetitiveLayer
from snnlab.plasticity.first_spike import FirstSpikeLayer
from snnlab.plasticity.hebb import Hebb
from snnlab.plasticity.rule import Rule, TraceRule, Traces, normalise
from snnlab.plasticity.single_spike import SDA, SODA, SOWA, SingleSpikeLayer
from snnlab.plasticity.stdp import Exponential, Pair, PowerLaw, PrePost, Triplet
from snnlab.plasticity.stochastic import StochasticWTA

__all__ = [
    "SDA",
    "SODA",
    "SOWA",
    "CompetitiveLayer",
    "Exponential",
    "FirstSpikeLayer",
    "Hebb",
    "Pair",
    "PowerLaw",
    "PrePost",
    "Rule",
    "SingleSpikeLayer",
    "StochasticWTA",
    "TraceRule",
    "Traces",
    "Triplet",
    "normalise",
]
