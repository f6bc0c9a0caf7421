"""Sorts synapses by source and then by delay, without the index arrays that NumPy would need."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from snnlab.kernels.cpu.threads import compiled


class Wiring(NamedTuple):
    first: ndarray  # neuron n has the synapses from `first[n]` to `first[n + 1]`
    post: ndarray
    weight: ndarray
    delay: ndarray


def sort_synapses(size: int, blocks: Sequence[Any]) -> Wiring:
    """`blocks` are tuples of the arrays pre, post, weight and delay."""
    first = np.zeros(size + 1, np.int64)
    for block in blocks:
        np.add.at(first[1:], block[0], 1)
    total = first.cumsum(out=first)[-1]
    wiring = Wiring(first, np.empty(total, np.int32), np.empty(total), np.empty(total))
    if total:
        cursors = first.copy()
        for block in blocks:
            _place(cursors, *block, wiring)
        _sort_by_delay(wiring)
    return wiring


@compiled
def _place(
    cursors: ndarray, pre: ndarray, post: ndarray, weight: ndarray, delay: ndarray, w: Any
) -> None:
    for k in range(len(pre)):
        at = cursors[pre[k]]
        w.post[at], w.weight[at], w.delay[at], cursors[pre[k]] = (
            post[k],
            weight[k],
            delay[k],
            at + 1,
        )


@compiled
def _sort_by_delay(w: Any) -> None:
    for n in range(len(w.first) - 1):
        begin, end = w.first[n], w.first[n + 1]
        order = np.argsort(w.delay[begin:end])
        post, weight, delay = (
            w.post[begin:end].copy(),
            w.weight[begin:end].copy(),
            w.delay[begin:end].copy(),
        )
        for k, source in enumerate(order):
            w.post[begin + k], w.weight[begin + k] = post[source], weight[source]
            w.delay[begin + k] = delay[source]
