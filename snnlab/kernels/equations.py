# mypy: allow-untyped-defs, allow-untyped-calls
"""One step of each biophysical neuron, and its derivative, written once for every back end.

As they stand these functions are the torch reference. The Numba and Triton loops compile the same
source with their own `xp`, so it holds only arithmetic, and no annotations, which Triton would
read.

`step(state, drive, inhibition, p)` gives the next state, and the potential on a scale where a
neuron fires above 1. `back` takes the gradients of those two, and gives those of the three inputs.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import torch as xp


def conductance_step(state, drive, inhibition, p):
    v, ampa, gaba, rising, falling, theta, change, waiting = state
    pace, rest, reset, threshold, e_exc, e_inh, refractory, theta_plus, theta_leak = p[:9]
    ampa_decay, gaba_decay, rise_decay, fall_decay, ampa_mean, gaba_mean, rise_mean, fall_mean = p[
        9:
    ]
    excitation = xp.where(drive > 0, drive, 0.0)
    ampa, rising, falling = ampa + excitation, rising + excitation, falling + excitation
    gaba = gaba + inhibition + (excitation - drive)
    g_exc, g_inh = ampa_mean * ampa + fall_mean * falling - rise_mean * rising, gaba_mean * gaba
    total = 1 + g_exc + g_inh
    target = (rest + g_exc * e_exc + g_inh * e_inh) / total
    v = xp.where(waiting > 0, v, target + (v - target) * xp.exp((0 - pace) * total))
    level = 1 + (v - threshold - theta - change) * (1 / (threshold - rest))
    change = change - theta_leak * (theta + change)
    return (
        xp.where(level > 1, reset, v),
        ampa * ampa_decay,
        gaba * gaba_decay,
        rising * rise_decay,
        falling * fall_decay,
        theta,
        xp.where(level > 1, change + theta_plus, change),
        xp.where(level > 1, refractory, xp.where(waiting > 0, waiting - 1, 0.0)),
    ), level


def conductance_back(state, drive, inhibition, p, level, by_state, by_level):
    v, ampa, gaba, rising, falling, _, _, waiting = state
    by_v, by_ampa, by_gaba, by_rising, by_falling, by_theta, by_change, by_waiting = by_state
    pace, rest, threshold, e_exc, e_inh, theta_leak = p[0], p[1], p[3], p[4], p[5], p[8]
    ampa_decay, gaba_decay, rise_decay, fall_decay, ampa_mean, gaba_mean, rise_mean, fall_mean = p[
        9:
    ]
    excitation = xp.where(drive > 0, drive, 0.0)
    g_exc = ampa_mean * (ampa + excitation) + fall_mean * (falling + excitation)
    g_exc = g_exc - rise_mean * (rising + excitation)
    g_inh = gaba_mean * (gaba + inhibition + (excitation - drive))
    total = 1 + g_exc + g_inh
    target, kept = (rest + g_exc * e_exc + g_inh * e_inh) / total, xp.exp((0 - pace) * total)

    by_excess = by_level * (1 / (threshold - rest))
    by_v = xp.where(level > 1, 0.0, by_v) + by_excess
    by_free = xp.where(waiting > 0, 0.0, by_v)
    by_pull = by_free * (1 - kept) / total
    by_total = by_free * (target - v) * kept * pace - by_pull * target
    by_exc, by_inh = by_total + by_pull * e_exc, by_total + by_pull * e_inh
    by_ampa = by_ampa * ampa_decay + by_exc * ampa_mean
    by_gaba = by_gaba * gaba_decay + by_inh * gaba_mean
    by_rising = by_rising * rise_decay - by_exc * rise_mean
    by_falling = by_falling * fall_decay + by_exc * fall_mean
    by_v, by_raised = by_v - by_free * (1 - kept), by_excess + theta_leak * by_change
    by_theta, by_change = by_theta - by_raised, by_change - by_raised
    return (
        (by_v, by_ampa, by_gaba, by_rising, by_falling, by_theta, by_change, by_waiting * 0),
        xp.where(drive > 0, by_ampa + by_rising + by_falling, 0 - by_gaba),
        by_gaba,
    )


def izhikevich_step(state, drive, inhibition, p):
    v, u = state
    dt, a, b, c, d, peak, floor = p
    moved = v + dt * (0.04 * v * v + 5 * v + 140 - u) + drive - inhibition
    u = u + dt * a * (b * v - u)
    v = xp.where(moved < floor, floor, moved)
    level = 1 + (v - peak) * (1 / (peak - c))
    return (xp.where(level > 1, c, v), xp.where(level > 1, u + d, u)), level


def izhikevich_back(state, drive, inhibition, p, level, by_state, by_level):
    v, u = state
    by_v, by_u = by_state
    dt, a, b, c, _, peak, floor = p
    moved = v + dt * (0.04 * v * v + 5 * v + 140 - u) + drive - inhibition
    by_moved = xp.where(level > 1, 0.0, by_v) + by_level * (1 / (peak - c))
    by_moved = xp.where(moved < floor, 0.0, by_moved)
    by_v = by_moved * (1 + dt * (0.08 * v + 5)) + by_u * (dt * a * b)
    return (by_v, by_u * (1 - dt * a) - dt * by_moved), by_moved, 0 - by_moved


class Equations(NamedTuple):
    step: Callable[..., Any]
    back: Callable[..., Any]
    variables: int


EQUATIONS = {
    "conductance": Equations(conductance_step, conductance_back, 8),
    "izhikevich": Equations(izhikevich_step, izhikevich_back, 2),
}


def rebound(function: Any, suffix: str = "", **names: Any) -> Any:
    """A copy of `function` that sees other values under these global names."""
    copy = FunctionType(function.__code__, function.__globals__ | names, function.__name__ + suffix)
    copy.__qualname__ = copy.__name__
    return copy
