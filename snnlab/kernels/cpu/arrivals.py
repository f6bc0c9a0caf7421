"""Takes the neurons of an event network through the arrivals of one window of time.

Each thread owns the neurons of one range. It sorts their arrivals by neuron, then by time and
weight, so that no sum depends on the order of the connections or on the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from snnlab.kernels.cpu.threads import compiled, inlined, share, threaded

TOLERANCE = 1e-9  # ms within which arrivals are simultaneous; also the share a threshold may lack

NEURON = np.dtype(
    [
        (name, "f8")
        for name in ["leak", "threshold", "floor", "refractory", "potential", "time", "free"]
    ]
    + [("recorded", "i8")]
)
ARRIVAL = np.dtype([("time", "f8"), ("weight", "f8"), ("neuron", "i8")])
# A spike on its way: when it next arrives, when it was sent, and its synapses still to come.
FLIGHT = np.dtype([("due", "f8"), ("sent", "f8"), ("next", "i8"), ("end", "i8"), ("stop", "i8")])
CARRIED, REPORTED, SUMMED = range(3)


class Work(NamedTuple):
    """A row for each thread."""

    loose: ndarray  # arrivals as they are gathered. It starts with those carried over
    sorted: ndarray  # then, in its place, the spikes and recorded potentials, as weights
    touched: ndarray
    tallies: ndarray  # CARRIED, REPORTED and SUMMED


@inlined
def _later(a: Any, time: float, weight: float) -> bool:
    return (a.time > time) | ((a.time == time) & (a.weight > weight))


@inlined
def _move(to: Any, time: float, weight: float, neuron: int) -> None:
    to.time, to.weight, to.neuron = time, weight, neuron


@inlined
def _sort(arrivals: ndarray, begin: int, end: int) -> None:
    """Shell sort, which for the usual few arrivals is insertion sort."""
    gap = 1
    while gap < (end - begin) // 9:
        gap = 3 * gap + 1
    while gap:
        for k in range(begin + gap, end):
            moved = arrivals[np.uint64(k)]
            time, weight, at = moved.time, moved.weight, k
            while at - gap >= begin and _later(arrivals[np.uint64(at - gap)], time, weight):
                other = arrivals[np.uint64(at - gap)]
                _move(arrivals[np.uint64(at)], other.time, other.weight, other.neuron)
                at -= gap
            arrivals[np.uint64(at)].time, arrivals[np.uint64(at)].weight = time, weight
        gap //= 3


@inlined
def _spread(arrivals: ndarray, spare: ndarray, first: ndarray) -> None:
    """Bring many arrivals nearly into order, by dealing them into buckets of time."""
    low, high, buckets = np.inf, 0.0, len(arrivals) // 2
    for k, own in enumerate(arrivals):
        low, high, spare[k] = min(low, own.time), max(high, own.time), own
    scale = (buckets - 1) / (high - low) if high > low else 0.0
    for bucket in range(buckets + 1):
        first[bucket] = 0
    for own in spare:
        first[int((own.time - low) * scale) + 1] += 1
    for bucket in range(buckets):
        first[bucket + 1] += first[bucket]
    for own in spare:
        bucket = int((own.time - low) * scale)
        arrivals[first[bucket]] = own
        first[bucket] += 1


@inlined
def _kept(x: float) -> float:
    """`exp(-x)`. For small x, its series is exact to the last bit or two, and far faster."""
    if not x < 0.125:
        return math.exp(-x) if x < 600 else 0.0
    square = x * x
    odd = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * (1 / 362880))))
    even = 1 / 2 + square * (1 / 24 + square * (1 / 720 + square * (1 / 40320)))
    return 1 + (square * even - x * odd)


@threaded
def deliver(
    part: int,
    parts: int,
    flights: ndarray,
    post: ndarray,
    weight: ndarray,
    delay: ndarray,
    end: float,
    neurons: ndarray,
    counts: ndarray,
    all_loose: ndarray,
    all_sorted: ndarray,
    all_touched: ndarray,
    tallies: ndarray,
) -> None:
    """Deliver each flight's synapses from `next` to `stop`, and act on the arrivals up to `end`.

    `counts` is all zeros before and after.
    """
    loose, ordered, touched = all_loose[part], all_sorted[part], all_touched[part]
    low, high = share(len(neurons), part, parts)
    total, distinct, one = np.uint64(tallies[part, CARRIED]), np.uint64(0), np.uint64(1)
    for flight in flights:
        sent = flight.sent
        for k in range(np.uint64(flight.next), np.uint64(flight.stop)):
            _move(loose[total], sent + delay[k], weight[k], post[k])
            total += np.uint64(
                (low <= post[k]) & (post[k] < high)
            )  # a branch would be mispredicted
    for k in range(total):
        n = np.uint64(loose[k].neuron)
        touched[distinct] = n
        distinct += np.uint64(counts[n] == 0)
        counts[n] += 1
    filled = 0
    for k in range(distinct):
        n = np.uint64(touched[k])
        counts[n], filled = filled, filled + counts[n]
    for k in range(total):
        n = np.uint64(loose[k].neuron)
        _move(ordered[np.uint64(counts[n])], loose[k].time, loose[k].weight, loose[k].neuron)
        counts[n] += 1

    at, carried, reported = np.uint64(0), 0, 0
    for target in touched[: np.int64(distinct)]:
        stop, own = np.uint64(counts[np.uint64(target)]), neurons[np.uint64(target)]
        counts[np.uint64(target)] = 0
        if stop - at > 32:
            mine = slice(np.int64(at), np.int64(stop))
            _spread(ordered[mine], loose[mine], touched[np.int64(distinct) :])
        _sort(ordered, np.int64(at), np.int64(stop))
        potential, last = own.potential, own.time
        while at < stop:
            time, summed = ordered[at].time, ordered[at].weight
            at += one
            if time > end:  # what is simultaneous with it may not have been gathered yet
                _move(loose[carried], time, summed, target)
                carried += 1
                continue
            while at < stop and ordered[at].time <= time + TOLERANCE:
                summed, at = summed + ordered[at].weight, at + one
            if time < own.free:
                continue
            potential = max(potential * _kept((time - last) * own.leak) + summed, own.floor)
            last, fires = time, potential >= own.threshold
            if fires or own.recorded:
                # The sign of the neuron's number tells a spike from a mere record.
                _move(ordered[reported], time, potential, target if fires else -1 - target)
                reported += 1
                if fires:
                    potential, own.free = 0.0, time + own.refractory - TOLERANCE
        own.potential, own.time = potential, last
    tallies[part, CARRIED], tallies[part, REPORTED] = carried, reported
    tallies[part, SUMMED] += np.int64(total) - carried


@compiled
def new_work(parts: int, capacity: int, tallies: ndarray) -> Work:
    shape = (parts, capacity + 1)
    return Work(
        np.empty(shape, ARRIVAL), np.empty(shape, ARRIVAL), np.empty(shape, np.int32), tallies
    )
