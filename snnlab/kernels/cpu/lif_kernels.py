"""The LIF family's loops over time in Numba. A thread takes one tile of neurons through all steps."""

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy import ndarray

from snnlab.kernels.cpu.pointwise import flushed, slope
from snnlab.kernels.cpu.simd import LANES, filled, load, prefetch, store, where
from snnlab.kernels.cpu.sparse import add_rows
from snnlab.kernels.cpu.threads import compiled, share, threaded
from snnlab.kernels.layout import (
    ADAPTATION_DECAY,
    DECAY,
    PARAMETERS,
    SYNAPSE_DECAY,
    THRESHOLD,
)

_AHEAD = 3  # steps to prefetch: the hardware does not foresee the jump from one to the next


@register_jitable
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES


@compiled
def _gather(
    state: ndarray, neurons: int, at: int, width: int, scratch: ndarray, extent: int
) -> None:
    """Copy a tile's part of each state variable to `scratch`. An empty state is all zeros."""
    span = padded(width)
    for row in range(extent // span):
        for j in range(0, width, LANES):
            left = width - j if len(state) else 0
            store(scratch, row * span + j, LANES, load(state, row * neurons + at + j, left))


@compiled
def _scatter(state: ndarray, neurons: int, at: int, width: int, scratch: ndarray) -> None:
    span = padded(width)
    for row in range(len(state) // neurons):
        for j in range(0, width, LANES):
            store(state, row * neurons + at + j, width - j, load(scratch, row * span + j, LANES))


@compiled
def _add_feedback(
    x: ndarray, x_at: int, matrix: ndarray, rows: ndarray, scales: ndarray, out: ndarray, at: int
) -> None:
    """Add to `out` the product of `matrix` with the vector in `x`, passing over its zeros."""
    count = 0
    for i in range(len(rows)):
        rows[count], scales[count] = i, x[x_at + i]
        count += x[x_at + i] != 0
    add_rows(matrix, len(rows), rows, scales, count, out, at, out, at)


@compiled
def _simulate(
    options: Any,
    neurons: int,
    size: int,
    at: int,
    width: int,
    current: ndarray,
    parameters: ndarray,
    outgoing: ndarray,
    states: ndarray,
    stride: int,
    out: ndarray,
) -> None:
    """Take one tile through time. Step t leaves its state at `states[(t + 1) * stride]`."""
    fires, reset_to_zero, synaptic = options.fires, options.reset_to_zero, options.synaptic
    adaptation, refractory_steps, dt = options.adaptation, options.refractory_steps, options.dt
    span = padded(width)
    spikes_row, current_row, adaptation_row, refractory_row, _ = _rows(options, span)
    feedback_row = len(states) - span
    length, own = len(parameters) // PARAMETERS, at % size
    current_stride = neurons if len(current) > neurons else 0
    recurrent, writes = len(outgoing) > 0, len(out) > 0
    rows, scales = np.empty(size * recurrent, np.int64), np.empty(size * recurrent, states.dtype)
    zero, one = filled(states, 0), filled(states, 1)

    for t in range(options.steps):
        if recurrent:
            for j in range(0, width, LANES):
                store(states, feedback_row + j, LANES, zero)
            _add_feedback(
                states, t * stride + spikes_row, outgoing, rows, scales, states, feedback_row
            )
        for j in range(0, width, LANES):
            old, new, p = t * stride + j, (t + 1) * stride + j, own + j
            drive = load(current, t * current_stride + at + j, width - j)
            prefetch(current, (t + _AHEAD) * current_stride + at + j)
            spikes = load(states, old + spikes_row, LANES)
            threshold = level = load(parameters, THRESHOLD * length + p, LANES)
            waiting = zero
            if recurrent:
                drive = drive + load(states, feedback_row + j, LANES)
            if synaptic:
                decay = load(parameters, SYNAPSE_DECAY * length + p, LANES)
                synapse = decay * load(states, old + current_row, LANES) + drive
                store(states, new + current_row, LANES, flushed(synapse))
                drive = dt * synapse
            if adaptation != 0:
                decay = load(parameters, ADAPTATION_DECAY * length + p, LANES)
                trace = decay * load(states, old + adaptation_row, LANES) + spikes
                store(states, new + adaptation_row, LANES, flushed(trace))
                level = threshold + adaptation * trace
            if refractory_steps:
                waiting = load(states, old + refractory_row, LANES)
                drive = where(waiting > 0, 0, drive)
            potential = load(parameters, DECAY * length + p, LANES) * load(states, old, LANES)
            if reset_to_zero:
                potential = potential * (1 - spikes) + drive
            else:
                potential = potential + drive - threshold * spikes
            potential = flushed(potential)
            spikes = where(potential > level, one, 0) if fires else zero
            if refractory_steps:
                spikes = where(waiting > 0, 0, spikes)
                waiting = where(spikes > 0, refractory_steps, where(waiting > 0, waiting - 1, 0))
                store(states, new + refractory_row, LANES, waiting)
            store(states, new, LANES, potential)
            store(states, new + spikes_row, LANES, spikes)
            if writes:
                prefetch(out, (t + _AHEAD) * neurons + at + j)
                store(out, t * neurons + at + j, width - j, spikes if fires else potential)


@compiled
def _rows(options: Any, span: int) -> tuple[int, int, int, int, int]:
    """Where the spikes, current, adaptation and wait start in a tile's state, and where it ends."""
    adaptation_row = (2 + options.synaptic) * span
    refractory_row = adaptation_row + (options.adaptation != 0) * span
    extent = refractory_row + (options.refractory_steps > 0) * span
    return span, 2 * span, adaptation_row, refractory_row, extent


@threaded
def lif_forward(
    part: int,
    parts: int,
    options: ndarray,
    neurons: int,
    size: int,
    tile: int,
    current: ndarray,
    parameters: ndarray,
    outgoing: ndarray,
    start: ndarray,
    scratch: ndarray,
    out: ndarray,
    end: ndarray,
) -> None:
    states = scratch[part]
    first, last = share(-(-neurons // tile), part, parts)
    for at in range(first * tile, last * tile, tile):
        width = min(tile, neurons - at)
        _gather(start, neurons, at, width, states, _rows(options[0], padded(width))[-1])
        overwrite = np.int64(0)  # as a stride: no past is kept
        _simulate(
            options[0],
            neurons,
            size,
            at,
            width,
            current,
            parameters,
            outgoing,
            states,
            overwrite,
            out,
        )
        _scatter(end, neurons, at, width, states)


@compiled
def _accumulate(sums: ndarray, index: int, count: int, value: Any) -> None:
    store(sums, index, count, load(sums, index, count) + value)


@threaded
def lif_backward(
    part: int,
    parts: int,
    options: ndarray,
    neurons: int,
    size: int,
    tile: int,
    current: ndarray,
    parameters: ndarray,
    outgoing: ndarray,
    start: ndarray,
    scratch: ndarray,
    grad: ndarray,
    grad_current: ndarray,
    all_sums: ndarray,
    incoming: ndarray,
    grad_end: ndarray,
    grad_start: ndarray,
) -> None:
    o = options[0]
    fires, reset_to_zero, synaptic = o.fires, o.reset_to_zero, o.synaptic
    adaptation, refractory, surrogate = o.adaptation, o.refractory_steps > 0, o.surrogate
    # `carried` holds the gradient of each state variable, and `past` its value at every step.
    split = _rows(o, padded(tile))[-1]
    carried, past, sums = scratch[part, :split], scratch[part, split:], all_sums[part]
    recurrent, learns, length = len(incoming) > 0, len(sums) > 0, len(parameters) // PARAMETERS
    rows, scales = np.empty(size * recurrent, np.int64), np.empty(size * recurrent, past.dtype)
    grad_stride = neurons if len(grad) > neurons else 0
    held = len(grad_current) == neurons
    zero, dt, scale = filled(past, 0), filled(past, o.dt), filled(past, o.surrogate_scale)

    first, last = share(-(-neurons // tile), part, parts)
    for at in range(first * tile, last * tile, tile):
        width, own = min(tile, neurons - at), at % size
        spikes_row, current_row, adaptation_row, refractory_row, extent = _rows(o, padded(width))
        _gather(start, neurons, at, width, past, extent)
        _simulate(
            o, neurons, size, at, width, current, parameters, outgoing, past, extent, past[:0]
        )
        _gather(grad_end, neurons, at, width, carried, extent)

        for t in range(o.steps - 1, -1, -1):
            for j in range(0, width, LANES):
                old, new, p, left = t * extent + j, (t + 1) * extent + j, own + j, width - j
                level = load(parameters, THRESHOLD * length + p, LANES)
                waiting = load(past, old + refractory_row, LANES) if refractory else zero
                if adaptation != 0:
                    level = level + adaptation * load(past, new + adaptation_row, LANES)

                prefetch(grad, (t - _AHEAD) * grad_stride + at + j)
                by_output, by_level = load(grad, t * grad_stride + at + j, left), zero
                if fires:
                    steepness = slope(surrogate, scale, load(past, new, LANES), level)
                    by_output = (by_output + load(carried, spikes_row + j, LANES)) * steepness
                    by_output = where(waiting > 0, 0, by_output)
                    by_level = 0 - by_output
                by_potential = load(carried, j, LANES) + by_output
                by_decayed, by_threshold = by_potential, by_level
                if reset_to_zero:
                    by_decayed = by_potential * (1 - load(past, old + spikes_row, LANES))
                elif learns:
                    by_threshold = by_level - by_potential * load(past, old + spikes_row, LANES)
                decay = load(parameters, DECAY * length + p, LANES)
                store(carried, j, LANES, flushed(decay * by_decayed))
                if learns:
                    _accumulate(sums, DECAY * length + p, left, by_decayed * load(past, old, LANES))
                    _accumulate(sums, THRESHOLD * length + p, left, by_threshold)

                by_trace = zero
                if adaptation != 0:
                    by_trace = load(carried, adaptation_row + j, LANES) + adaptation * by_level
                    decay = load(parameters, ADAPTATION_DECAY * length + p, LANES)
                    store(carried, adaptation_row + j, LANES, flushed(decay * by_trace))
                    if learns:
                        trace = load(past, old + adaptation_row, LANES)
                        _accumulate(sums, ADAPTATION_DECAY * length + p, left, by_trace * trace)
                store(carried, spikes_row + j, LANES, by_trace)

                by_drive = where(waiting > 0, 0, by_potential)
                if synaptic:
                    by_drive = load(carried, current_row + j, LANES) + dt * by_drive
                    decay = load(parameters, SYNAPSE_DECAY * length + p, LANES)
                    store(carried, current_row + j, LANES, flushed(decay * by_drive))
                    if learns:
                        synapse = load(past, old + current_row, LANES)
                        _accumulate(sums, SYNAPSE_DECAY * length + p, left, by_drive * synapse)
                if not held:
                    prefetch(grad_current, (t - _AHEAD) * neurons + at + j)
                    store(grad_current, t * neurons + at + j, left, by_drive)
                elif t == o.steps - 1:
                    store(grad_current, at + j, left, by_drive)
                else:
                    _accumulate(grad_current, at + j, left, by_drive)
            if recurrent:
                _add_feedback(
                    grad_current, t * neurons + at, incoming, rows, scales, carried, spikes_row
                )
        if refractory:  # a count of steps has no gradient
            for j in range(0, width, LANES):
                store(carried, refractory_row + j, LANES, zero)
        _scatter(grad_start, neurons, at, width, carried)
