"""Runs a program on the CPU, forward and backward. `fusion.program` describes the arrays.

The neurons are cut into tiles. A thread takes one tile through all of time, so that its state
stays in the cache. With recurrent weights a tile is a few whole samples. The backward pass first
simulates a tile again, so only that tile's past is ever stored.
"""

import math
import platform
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import ndarray
from torch import Tensor

from snnlab.kernels.cpu import generate, memory, recurrence, unrolled
from snnlab.kernels.cpu.native import processor
from snnlab.kernels.cpu.operands import Operand, Operands, rounded_up
from snnlab.kernels.cpu.simd import LANES
from snnlab.kernels.cpu.threads import share, thread_count, threaded
from snnlab.kernels.fusion.expression import Kernel, Value, read, where
from snnlab.kernels.fusion.program import Job, Program, Shape, Unfusable

_PER_THREAD = 1 << 14  # neuron steps that pay for waking a thread
_TILE = 1024
_CACHED = 1 << 19  # bytes that stay in the second-level cache
_MOST_LAUNCHES = 64
_STREAMED = ("input", "output", "grad_input", "grad_output")


def empty(shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    return memory.empty(shape, dtype)


def check(program: Program, frame: Shape) -> None:
    values = Kernel({str(i): v for i, v in enumerate([program.output, *program.next_state])}).values
    converts = "+f16c" in processor()[1] or platform.machine() in ("arm64", "aarch64")
    if not converts and any(value.dtype == torch.float16 for value in values):
        raise Unfusable("takes float16, which this processor cannot convert", None)


class _Call(NamedTuple):
    address: int
    operands: list[str]
    numbers: ndarray


class _Plan(NamedTuple):
    """What is done for each tile: sweeps over time, each a list of calls for a step."""

    sweeps: list[tuple[str, list[_Call]]]
    scratch: dict[str, torch.dtype]
    """The tile's own variables."""
    past: dict[str, torch.dtype]
    """Those that are kept for every step."""


def _flushed(x: Value) -> Value:
    """Zero in place of values about to turn denormal, on which many processors crawl."""
    if not x.dtype.is_floating_point or x.op in ("cast", "read"):
        return x
    return where(abs(x) < (1e-30 if x.dtype == torch.float32 else 1e-290), 0, x)


def _elementwise(writes: dict[str, Value], direction: int = 1) -> list[_Call]:
    if not writes:
        return []
    kernel = Kernel(writes)
    names = generate.operands(kernel)
    streamed = [name for name in names if name.startswith(_STREAMED)]
    numbers = np.array([value.payload for value in kernel.numbers], np.float64)
    return [_Call(generate.elementwise(kernel, streamed, direction), names, numbers)]


def _product(address: int, vectors: str, matrix: str, columns: str) -> _Call:
    return _Call(address, ["size", vectors, matrix, columns, "lists"], np.empty(0))


def _tapping(job: Job) -> list[_Call]:
    if job.tap is None:
        return []
    names = ["tile", "first", *(f"tap_{name}" for name in job.tap.arrays)]
    return [_Call(job.tap.address, names, np.empty(0))]


def _simulation(
    job: Job, results: dict[str, Value]
) -> tuple[dict[str, torch.dtype], dict[str, Value], list[_Call]]:
    """The variables, what starts them, and a step that also writes `results`."""
    program = job.program
    dtypes = [value.dtype for value in program.next_state]
    variables = {f"state{i}": dtype for i, dtype in enumerate(dtypes)}
    start = {f"state{i}": job.given(f"start{i}", dtype) for i, dtype in enumerate(dtypes)}
    writes = {f"next{i}": _flushed(value) for i, value in enumerate(program.next_state)}
    step = _elementwise(writes | results)
    if program.recurrence is not None:
        source = f"state{program.recurrence.source}"
        variables["feedback"] = variables[source]
        address = recurrence.product(variables[source], False)
        step.insert(0, _product(address, source, "outgoing", "feedback"))
    return variables, start, step


def _forward_plan(job: Job) -> _Plan:
    output = job.program.output
    name, output = ("output", output) if job.tap is None else ("tile", output.to(torch.bool))
    if unrolled.suits(job):
        whole = _elementwise(unrolled.forward(job, name, output))
        past = {} if job.tap is None else {"tile": output.dtype}
        return _Plan([("once", whole), ("forward", _tapping(job))], {}, past)
    variables, start, step = _simulation(job, {name: output})
    if job.tap is not None:
        variables["tile"], step = torch.bool, step + _tapping(job)
    states = enumerate(job.program.next_state)
    end = {f"end{i}": read(f"state{i}", v.dtype) for i, v in states if f"end{i}" in job.arrays}
    sweeps = [("once", _elementwise(start)), ("forward", step), ("once", _elementwise(end))]
    return _Plan(sweeps, variables, {})


def _backward_plan(job: Job) -> _Plan:
    program, arrays = job.program, job.arrays
    if unrolled.suits(job):
        whole = _elementwise(unrolled.backward(job))
        past = {} if job.tap is None else {"tile": program.output.dtype}
        return _Plan([("forward", _tapping(job)), ("once", whole)], {}, past)
    past, start, step = _simulation(job, {})
    scratch, writes, end = {}, {}, {}
    if job.tap is not None:
        scratch["tile"] = program.output.dtype
    for i, last, earlier in job.state_gradients():
        name = f"grad_state{i}"
        scratch[name], start[name], writes[name] = last.dtype, last, _flushed(earlier)
        if f"grad_start{i}" in arrays:
            end[f"grad_start{i}"] = read(name, last.dtype)
    for name, grad in job.input_gradients().items():
        writes[name] = grad.to(arrays[name].dtype)
        if job.held(name):
            start[name], writes[name] = grad.like(0), read(name, grad.dtype) + grad
    for i, (grad, _) in enumerate(program.sums):
        writes[f"sum{i}"] = read(f"sum{i}", program.sum_dtype) + grad

    products = []
    if program.recurrence is not None and (fed := program.grad_feedback) is not None:
        source = f"state{program.recurrence.source}"
        scratch["returning"], writes["returning"] = fed.dtype, _flushed(fed)
        if program.recurrence.passes_gradient:
            address = recurrence.product(fed.dtype, True)
            products.append(_product(address, "returning", "incoming", f"grad_{source}"))
        if "grad_weight" in arrays:
            address = recurrence.outer_product(fed.dtype)
            products.append(_product(address, source, "grad_outgoing", "returning"))
    # Without feedback to work out, nothing of the last step's simulation is needed.
    again = "forward" if program.recurrence else "all but last"
    if not program.recurrence and not Kernel(writes).reads.keys() & past.keys():  # it is linear
        past, step = {}, []
        start = {name: value for name, value in start.items() if not name.startswith("state")}
    back = _tapping(job) + _elementwise(writes, -1) + products
    sweeps = [("once", _elementwise(start)), (again, step), ("backward", back)]
    sweeps.append(("once", _elementwise(end)))
    return _Plan(sweeps, scratch, past)


def forward(job: Job) -> None:
    _launch(job, _forward_plan)


def backward(job: Job) -> Sequence[Tensor]:
    """Returns the program's sums, each `[period]`."""
    return _launch(job, _backward_plan)


def _tiling(job: Job, plan: _Plan) -> tuple[int, int, int]:
    """The threads, a span of whole periods, and the width of the tiles that each span is cut into."""
    neurons, period = job.neurons, job.period
    recurrent = job.program.recurrence is not None
    parts = thread_count(neurons * job.steps * (1 + recurrent * job.size // 32) // _PER_THREAD)
    past = job.steps * sum(dtype.itemsize for dtype in plan.past.values())
    widest = min(_TILE, max(8 * LANES, _CACHED // max(past, 1)))
    if job.tap is not None:  # its unit and the period are both whole rows, so one divides the other
        tile = max(1, min(widest, neurons // parts) // job.tap.unit) * job.tap.unit
        return parts, period if period > job.tap.unit else tile, tile
    if recurrent:
        # Weights that do not stay in the cache are read once for each tile, so it should be wide.
        fewest = recurrence.SAMPLES * (4 if job.size**2 * 4 > _CACHED else 1)
        samples = rounded_up(max(fewest, widest // job.size), recurrence.SAMPLES)
        tile = min(samples, -(-neurons // (job.size * parts))) * job.size
        return parts, max(tile, period), tile
    widest = rounded_up(-(-neurons // rounded_up(-(-neurons // widest), parts)), LANES)
    if period > widest:
        return parts, period, rounded_up(-(-period // -(-period // widest)), LANES)
    unit = aligned if (aligned := math.lcm(period, LANES)) <= widest else period
    return parts, widest // unit * unit, widest // unit * unit


class _Launch:
    """A plan laid out for one set of shapes, which leaves only the arrays' addresses to fill in."""

    def __init__(self, job: Job, plan: _Plan, with_sums: bool) -> None:
        self.plan, program, steps = plan, job.program, job.steps
        self.parts, self.span, self.tile = _tiling(job, plan)
        self.operands = operands = Operands(job, self.span)
        operands.add_variables(plan.scratch, plan.past, self.tile, steps)
        if job.tap is not None:
            operands.add_tap(job.tap)
        if (weight := job.arrays.get("weight")) is not None:
            length = recurrence.list_length(self.tile // job.size, job.size)
            operands.add_own("lists", length, torch.int64)
            if "grad_weight" in job.arrays:
                length = job.size * rounded_up(job.size, recurrence.panel_width(weight.dtype))
                operands.add_own("grad_outgoing", length, weight.dtype)
        if with_sums and program.sums:
            operands.add_sums(len(program.sums), self.span, program.sum_dtype)

        times = {"once": (0, 1, 1), "forward": (0, steps, 1), "backward": (steps - 1, -1, -1)}
        times["all but last"] = (0, steps - 1, 1)
        sweeps, calls, used = [], [], []  # type: ignore[var-annotated]
        for when, step in plan.sweeps:
            sweeps.append((len(calls), len(calls) + len(step), *times[when]))
            for address, names, numbers in step:
                operands.named["numbers"] = Operand(None, numbers.ctypes.data)
                calls.append((address, len(used)))
                used += [operands[name] for name in names]
        self.names = list({operand.array: None for operand in used if operand.array})
        self.bases = np.array([self.names.index(o.array) if o.array else -1 for o in used], int)
        self.sweeps, self.calls, self.table = (
            np.array(rows, np.int64, ndmin=2) for rows in (sweeps, calls, [o[1:] for o in used])
        )

    def run(self, job: Job) -> Sequence[Tensor]:
        arrays, parts, size = dict(job.arrays), self.parts, job.size
        for name in self.operands.repeated:
            arrays[name] = arrays[name].expand(self.span // job.period, -1).contiguous()
        for name, (length, dtype) in self.operands.own.items():
            arrays[name] = memory.empty((parts, length), dtype)
            if name in ("sums", "grad_outgoing"):
                arrays[name].zero_()
        if job.tap is not None:
            arrays |= {f"tap_{name}": array for name, array in job.tap.arrays.items()}
        if "weight" in arrays:
            arrays["size"] = torch.tensor(size, device="cpu")
            arrays["outgoing"] = recurrence.panels(arrays["weight"].t())
            if "incoming" in self.names:
                arrays["incoming"] = recurrence.panels(arrays["weight"])

        table = self.table.copy()
        table[:, 0] += np.array([*(arrays[name].data_ptr() for name in self.names), 0])[self.bases]
        _scan(parts, job.neurons, self.span, self.tile, self.sweeps, self.calls, table)

        if "grad_outgoing" in arrays:
            total = arrays["grad_outgoing"].sum(0)[: arrays["outgoing"].numel()]
            arrays["grad_weight"].copy_(
                recurrence.from_panels(total.view_as(arrays["outgoing"])).t()
            )
        if "sums" not in arrays:
            return ()
        count = len(job.program.sums)
        sums = arrays["sums"][:, : count * self.span].view(parts, count, -1, job.period)
        return sums.sum((0, 2)).unbind()


def _launch(job: Job, planner: Callable[[Job], _Plan]) -> Sequence[Tensor]:
    compiled, tap = job.program.compiled, job.tap
    shapes = [(name, array.shape) for name, array in job.arrays.items()]
    shapes += [(name, array.shape) for name, array in tap.arrays.items()] if tap else []
    sizes = job.steps, job.neurons, job.size, job.period, thread_count(job.neurons)
    launches = compiled.setdefault((planner, unrolled.suits(job), tap and tap[:2]), {})
    if (launch := launches.get((*sizes, *shapes))) is None:
        key: tuple[Any, ...] = planner, job.variant(), tap and tap.address
        if unrolled.suits(job):
            key += (job.steps, *(len(array) for array in job.arrays.values() if array.dim() == 2))
        if key not in compiled:
            compiled[key] = planner(job)
        if len(launches) >= _MOST_LAUNCHES:  # as when every batch has a length of its own
            launches.clear()
        launch = launches[*sizes, *shapes] = _Launch(job, compiled[key], planner is _backward_plan)
    return launch.run(job)


@intrinsic
def _call(typing: Any, address: Any, table: Any, t: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.none(types.int64, types.int64, types.int64, types.int64), emit


@threaded
def _scan(
    part: int,
    parts: int,
    neurons: int,
    span: int,
    tile: int,
    sweeps: ndarray,
    calls: ndarray,
    operands: ndarray,
) -> None:
    table = np.empty(2 * len(operands), np.int64)
    per_span = -(-span // tile)
    first, last = share(neurons // span * per_span + -(-(neurons % span) // tile), part, parts)
    for index in range(first, last):
        within = index % per_span * tile
        at = index // per_span * span + within
        width = min(tile, span - within, neurons - at)
        for i in range(len(operands)):
            moved = at * operands[i, 2] + within * operands[i, 3] + part * operands[i, 4]
            table[2 * i], table[2 * i + 1] = operands[i, 0] + moved, operands[i, 1]
        for sweep in range(len(sweeps)):
            for t in range(sweeps[sweep, 2], sweeps[sweep, 3], sweeps[sweep, 4]):
                for call in range(sweeps[sweep, 0], sweeps[sweep, 1]):
                    _call(
                        calls[call, 0], np.int64(table.ctypes.data) + 16 * calls[call, 1], t, width
                    )
