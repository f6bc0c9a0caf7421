# mypy: allow-untyped-defs
"""The LIF family in Triton. A program takes a block of neurons through time, in registers.

Triton reads annotations as part of a kernel, so only compile-time constants have them.
A pointer that is None switches its part of a kernel off.
"""

import triton
import triton.language as tl

from snnlab.kernels import layout

ARCTAN, FAST_SIGMOID = tl.constexpr(layout.ARCTAN), tl.constexpr(layout.FAST_SIGMOID)


@triton.jit
def _place(neurons, size, BY_SAMPLE: tl.constexpr, BLOCK: tl.constexpr):
    """This program's neurons, and which of its lanes are in use."""
    lanes, program = tl.arange(0, BLOCK), tl.program_id(0).to(tl.int64)
    if BY_SAMPLE:
        at = program * size + lanes
        used = lanes < size
    else:
        at = program * BLOCK + lanes
        used = at < neurons
    return at, used


@triton.jit
def _parameters(parameters, at, used, size):
    own = parameters + at % size
    return (
        tl.load(own, used, 1.0),
        tl.load(own + size, used, 1.0),
        tl.load(own + 2 * size, used, 1.0),
        tl.load(own + 3 * size, used, 1.0),
    )


@triton.jit
def _load_state(
    at, used, neurons, SYNAPTIC: tl.constexpr, ADAPTIVE: tl.constexpr, REFRACTORY: tl.constexpr
):
    potential = tl.load(at, used, 0.0)
    synapse = tl.zeros_like(potential)
    trace = tl.zeros_like(potential)
    waiting = tl.zeros_like(potential)
    at += neurons
    spikes = tl.load(at, used, 0.0)
    if SYNAPTIC:
        at += neurons
        synapse = tl.load(at, used, 0.0)
    if ADAPTIVE:
        at += neurons
        trace = tl.load(at, used, 0.0)
    if REFRACTORY:
        waiting = tl.load(at + neurons, used, 0.0)
    return potential, spikes, synapse, trace, waiting


@triton.jit
def _store_state(
    at,
    used,
    neurons,
    state,
    SYNAPTIC: tl.constexpr,
    ADAPTIVE: tl.constexpr,
    REFRACTORY: tl.constexpr,
):
    potential, spikes, synapse, trace, waiting = state
    tl.store(at, potential, used)
    at += neurons
    tl.store(at, spikes, used)
    if SYNAPTIC:
        at += neurons
        tl.store(at, synapse, used)
    if ADAPTIVE:
        at += neurons
        tl.store(at, trace, used)
    if REFRACTORY:
        tl.store(at + neurons, waiting, used)


@triton.jit
def _times(vector, matrix, exchange, size, BLOCK: tl.constexpr, CHUNK: tl.constexpr):
    """`vector @ matrix` for one sample. The threads share the vector through `exchange`."""
    lanes = tl.arange(0, BLOCK)
    exchange += tl.program_id(0).to(tl.int64) * size
    tl.debug_barrier()
    tl.store(exchange + lanes, vector, lanes < size)
    tl.debug_barrier()
    total = tl.zeros_like(vector)
    for first in range(0, size, CHUNK):
        rows = first + tl.arange(0, CHUNK)
        scales = tl.load(exchange + rows, rows < size, 0.0)[:, None]
        wanted = (scales != 0) & (lanes < size)[None, :]  # a silent neuron's row is never read
        weights = tl.load(matrix + rows[:, None].to(tl.int64) * size + lanes[None, :], wanted, 0.0)
        total += tl.sum(scales * weights, 0)
    return total


@triton.jit(do_not_specialize=["steps", "neurons", "size"])
def lif_forward(
    current,
    parameters,
    outgoing,
    exchange,
    start,
    out,
    end,
    past,
    steps,
    neurons,
    size,
    adaptation,
    refractory_steps,
    dt,
    HELD: tl.constexpr,
    FIRES: tl.constexpr,
    RESET_TO_ZERO: tl.constexpr,
    SYNAPTIC: tl.constexpr,
    ADAPTIVE: tl.constexpr,
    REFRACTORY: tl.constexpr,
    BLOCK: tl.constexpr,
    CHUNK: tl.constexpr,
):
    """`past` takes the state before the first step and after every one."""
    at, used = _place(neurons, size, outgoing is not None, BLOCK)
    decay, threshold, synapse_decay, trace_decay = _parameters(parameters, at, used, size)
    frame = neurons.to(tl.int64)
    extent = frame * (2 + SYNAPTIC + ADAPTIVE + REFRACTORY)
    zero = tl.zeros_like(decay)
    state = (zero, zero, zero, zero, zero)
    if start is not None:
        state = _load_state(start + at, used, frame, SYNAPTIC, ADAPTIVE, REFRACTORY)
    if past is not None:
        _store_state(past + at, used, frame, state, SYNAPTIC, ADAPTIVE, REFRACTORY)
    potential, spikes, synapse, trace, waiting = state

    for t in range(steps):
        drive = tl.load(current + at + (0 if HELD else t * frame), used, 0.0)
        level = threshold
        if outgoing is not None:
            drive += _times(spikes, outgoing, exchange, size, BLOCK, CHUNK)
        if SYNAPTIC:
            synapse = synapse_decay * synapse + drive
            drive = dt * synapse
        if ADAPTIVE:
            trace = trace_decay * trace + spikes
            level = threshold + adaptation * trace
        if REFRACTORY:
            drive = tl.where(waiting > 0, zero, drive)
        if RESET_TO_ZERO:
            potential = decay * potential * (1 - spikes) + drive
        else:
            potential = decay * potential + drive - threshold * spikes
        if FIRES:
            spikes = tl.where((potential > level) & (waiting <= 0), 1.0, zero)
        if REFRACTORY:
            waiting = tl.where(spikes > 0, refractory_steps, tl.maximum(waiting - 1, zero))
        if out is not None:
            tl.store(out + t * frame + at, spikes if FIRES else potential, used)
        if past is not None:
            now = (potential, spikes, synapse, trace, waiting)
            _store_state(
                past + (t + 1) * extent + at, used, frame, now, SYNAPTIC, ADAPTIVE, REFRACTORY
            )
    if end is not None:
        last = (potential, spikes, synapse, trace, waiting)
        _store_state(end + at, used, frame, last, SYNAPTIC, ADAPTIVE, REFRACTORY)


@triton.jit
def slope(potential, level, scale, SURROGATE: tl.constexpr):
    if SURROGATE == ARCTAN:
        x = (potential - level) * (scale * 1.5707963267948966)
        value = (scale * 0.5) / (1 + x * x)
    elif SURROGATE == FAST_SIGMOID:
        x = 1 + scale * tl.abs(potential - level)
        value = 1 / (x * x)
    else:
        value = scale * tl.maximum(1 - tl.abs(potential / level - 1), 0.0)
    return value


@triton.jit(do_not_specialize=["steps", "neurons", "size"])
def lif_backward(
    past,
    parameters,
    incoming,
    exchange,
    grad,
    grad_end,
    grad_current,
    sums,
    grad_start,
    steps,
    neurons,
    size,
    adaptation,
    dt,
    scale,
    HELD: tl.constexpr,
    GRAD_HELD: tl.constexpr,
    SURROGATE: tl.constexpr,
    FIRES: tl.constexpr,
    RESET_TO_ZERO: tl.constexpr,
    SYNAPTIC: tl.constexpr,
    ADAPTIVE: tl.constexpr,
    REFRACTORY: tl.constexpr,
    BLOCK: tl.constexpr,
    CHUNK: tl.constexpr,
):
    """`by_x` is the gradient of the loss by x. `sums` takes those of each neuron's parameters."""
    at, used = _place(neurons, size, incoming is not None, BLOCK)
    decay, threshold, synapse_decay, trace_decay = _parameters(parameters, at, used, size)
    frame = neurons.to(tl.int64)
    extent = frame * (2 + SYNAPTIC + ADAPTIVE + REFRACTORY)
    zero = tl.zeros_like(decay)
    carried = (zero, zero, zero, zero, zero)
    if grad_end is not None:
        carried = _load_state(grad_end + at, used, frame, SYNAPTIC, ADAPTIVE, False)
    by_potential, by_spikes, by_synapse, by_trace = carried[0], carried[1], carried[2], carried[3]
    by_decay, by_threshold, by_synapse_decay, by_trace_decay, total = zero, zero, zero, zero, zero
    last = _load_state(past + steps * extent + at, used, frame, SYNAPTIC, ADAPTIVE, False)
    new_potential, new_trace = last[0], last[3]

    for back in range(steps):
        t = steps - 1 - back
        potential, spikes, synapse, trace, waiting = _load_state(
            past + t * extent + at, used, frame, SYNAPTIC, ADAPTIVE, REFRACTORY
        )
        by_output = tl.load(grad + at + (0 if GRAD_HELD else t * frame), used, 0.0)
        by_level = zero
        if FIRES:
            steepness = slope(new_potential, threshold + adaptation * new_trace, scale, SURROGATE)
            by_output = tl.where(waiting > 0, zero, (by_output + by_spikes) * steepness)
            by_level = -by_output
        by_potential += by_output
        by_drive = tl.where(waiting > 0, zero, by_potential)
        by_threshold += by_level
        if RESET_TO_ZERO:
            by_potential *= 1 - spikes
        else:
            by_threshold -= by_potential * spikes
        by_decay += by_potential * potential
        by_potential *= decay
        by_spikes = zero
        if ADAPTIVE:
            by_spikes = by_trace + adaptation * by_level
            by_trace_decay += by_spikes * trace
            by_trace = trace_decay * by_spikes
        if SYNAPTIC:
            by_drive = by_synapse + dt * by_drive
            by_synapse_decay += by_drive * synapse
            by_synapse = synapse_decay * by_drive
        if incoming is not None:
            by_spikes += _times(by_drive, incoming, exchange, size, BLOCK, CHUNK)
        if HELD:
            total += by_drive
        else:
            tl.store(grad_current + t * frame + at, by_drive, used)
        new_potential, new_trace = potential, trace

    if HELD:
        tl.store(grad_current + at, total, used)
    if sums is not None:
        tl.store(sums + at, by_decay, used)
        tl.store(sums + frame + at, by_threshold, used)
        tl.store(sums + 2 * frame + at, by_synapse_decay, used)
        tl.store(sums + 3 * frame + at, by_trace_decay, used)
    if grad_start is not None:
        first = (by_potential, by_spikes, by_synapse, by_trace, zero)
        _store_state(grad_start + at, used, frame, first, SYNAPTIC, ADAPTIVE, REFRACTORY)
