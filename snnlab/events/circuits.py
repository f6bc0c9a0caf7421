"""Small circuits in which timing is the computation (Krause, 2014)."""

import math
from typing import Any, NamedTuple

import numpy as np

from snnlab import errors
from snnlab.events import sources
from snnlab.events.network import Network, Uniform
from snnlab.events.simulator import Result, simulate
from snnlab.events.spikes import Spikes

__all__ = [
    "Circuit",
    "band_pass",
    "coincidence",
    "divider",
    "feedback",
    "lateral_inhibition",
    "recurrent",
    "ring",
    "winner_take_all",
]


class Circuit(NamedTuple):
    network: Network
    stimulus: Spikes
    until: float
    outputs: list[int]

    def run(self, **options: Any) -> Result:
        """Simulate, and record the potentials of the outputs."""
        return simulate(self.network, self.stimulus, self.until, record=self.outputs, **options)


def divider(weight: float = 0.3) -> Circuit:
    """One output spike for every ceil(1 / weight) inputs."""
    net = Network(2, tau=math.inf)
    net.connect(0, 1, weight, 1.0)
    return Circuit(net, sources.regular(0, 200, 300), 300, [1])


def band_pass(rate: float | None = None) -> Circuit:
    """Passes 100 Hz and its harmonics. Without a `rate`, the input rises from 50 to 350 Hz."""
    net = Network(2, tau=0.5)
    net.connect(0, 1, 0.25, [1, 11, 21, 31, 41])
    if rate is None:
        return Circuit(net, sources.ramp(0, 50, 350, 20_000), 20_000, [1])
    return Circuit(net, sources.regular(0, rate, 1000), 1000, [1])


def coincidence(seed: int = 0) -> Circuit:
    """Fires on one pattern of six spikes, which comes twice, and rarely on the noise between."""
    net, pattern = Network(2, tau=2.0), np.array([0, 10, 18, 32, 43, 50])
    net.connect(0, 1, 0.17, 51 - pattern)
    noise = sources.poisson(0, 100, 300, start=150, seed=seed)
    return Circuit(net, Spikes(0, pattern) + noise + Spikes(0, 550 + pattern), 700, [1])


def feedback(weight: float = 0.9, seed: int = 0) -> Circuit:
    """A loop raises the rate if it excites, and lowers it if it inhibits."""
    net = Network(2, tau=20.0, floor=-1.0)
    net.connect([0, 1], 1, [0.3, weight], 0.1)
    return Circuit(net, sources.poisson(0, 300, 500, seed=seed), 500, [1])


def lateral_inhibition(weight: float = -1.0, seed: int = 0, until: float = 1000) -> Circuit:
    """Two neurons inhibit each other, so that their activity is anticorrelated."""
    net = Network(4, tau=15.0, floor=-0.1)
    net.connect([0, 1], [2, 3], 0.3, 0.1)
    net.project([2, 3], [2, 3], weight, 0.1)
    return Circuit(net, sources.poisson([0, 1], 300, until, seed=seed), until, [2, 3])


def winner_take_all(seed: int = 0, until: float = 3000) -> Circuit:
    """One of three neurons fires at a time, and now and then another takes over."""
    net, rivals = Network(6, tau=20.0, floor=-0.5), [3, 4, 5]
    net.connect([0, 1, 2], rivals, 0.2, 0.1)
    net.connect(rivals, rivals, 0.9, 0.1)
    net.project(rivals, rivals, -1.0, 0.1)
    return Circuit(net, sources.poisson([0, 1, 2], 300, until, seed=seed), until, rivals)


def ring(laps: int = 10, erase: bool = True) -> Circuit:
    """A pattern circles five neurons unchanged, until a burst of inhibition erases it."""
    net, end = Network(6, tau=math.inf, floor=-1.0), 25.0 * errors.whole("laps", laps)
    net.connect([0, 1, 2, 3, 4], [1, 2, 3, 4, 0], 1.0, 5.0)
    net.connect(5, 0, -1.0, 0.1)
    stimulus = Spikes(0, [0.0, 3.3, 7.7, 16.1])
    if errors.flag("erase", erase):
        return Circuit(net, stimulus + sources.regular(5, 1000, 75, start=end), end + 150, [0])
    return Circuit(net, stimulus, end, [0])


def recurrent(
    seed: int = 0, size: int = 25, until: float = 500, refractory: float = 1.0
) -> Circuit:
    """All to all, with ten neurons driven for 25 ms. It dies out or sustains itself, by seed.

    The weight of the drive and the refractory period are our choices. With no refractory period,
    each spike causes more than two, without end.
    """
    net = Network()
    own = net.add_layer(size, 15.0, floor=-0.5, refractory=refractory)
    drivers = net.add_layer(min(10, size))
    net.project(own, own, Uniform(0.1, 0.2), Uniform(1, 5), inhibitory=0.1, seed=seed)
    net.connect(drivers, own[:10], 0.35, 0.1)
    return Circuit(net, sources.poisson(drivers, 150, 25, seed=seed), until, [size - 1])
