"""All steps of a short sequence as one expression, so that the state stays in registers.

Deep networks run for about four steps. A loop over so few spends most of its time storing and
loading the state, and its backward pass works each step out twice. An array's row for step t is
named as in "input0@3".
"""

import functools
import operator
from collections.abc import Callable

from snnlab.kernels.fusion.expression import Value, read
from snnlab.kernels.fusion.program import Job

_MOST_STEPS = 8
_FEWEST_NEURONS = 1 << 18  # each length is compiled apart, which pays only for large layers


def suits(job: Job) -> bool:
    short = job.steps <= _MOST_STEPS and job.neurons >= _FEWEST_NEURONS
    return short and job.program.recurrence is None


def _simulation(job: Job) -> tuple[list[tuple[Callable, dict[str, Value]]], list[Value]]:
    """For each step, what puts an expression at that step and the variables that it uses for it.
    Then the last state."""
    rows: dict[str, Value] = {}

    def step(t: int, variables: dict[str, Value]) -> Callable[[Value], Value]:
        @functools.cache
        def placed(value: Value) -> Value:
            if value.args:
                return Value(value.op, value.dtype, *map(placed, value.args))
            if value.op != "read" or value.payload.startswith("invariant"):
                return value
            if value.payload in variables:
                return variables[value.payload]
            name = f"{value.payload}@{t}"
            if value.payload in job.arrays and job.held(value.payload):
                name = f"{value.payload}@0"
            return rows.setdefault(name, read(name, value.dtype))

        return placed

    following = job.program.next_state
    state, steps = [job.given(f"start{i}", value.dtype) for i, value in enumerate(following)], []
    for t in range(job.steps):
        variables = {f"state{i}": value for i, value in enumerate(state)}
        steps.append((placed := step(t, variables), variables))
        state = [placed(value) for value in following]
    return steps, state


def forward(job: Job, name: str, output: Value) -> dict[str, Value]:
    """What to write, with `output` going to the array `name`."""
    steps, state = _simulation(job)
    writes = {f"{name}@{t}": placed(output) for t, (placed, _) in enumerate(steps)}
    return writes | {f"end{i}": value for i, value in enumerate(state) if f"end{i}" in job.arrays}


def backward(job: Job) -> dict[str, Value]:
    program, (steps, _) = job.program, _simulation(job)
    variables = list(job.state_gradients())
    grads = {i: last for i, last, _ in variables}
    for placed, known in reversed(steps):
        known |= {f"grad_state{i}": grad for i, grad in grads.items()}
        grads = {i: placed(earlier) for i, _, earlier in variables}

    def total(grad: Value) -> Value:
        return functools.reduce(operator.add, [placed(grad) for placed, _ in reversed(steps)])

    writes = {f"grad_start{i}": g for i, g in grads.items() if f"grad_start{i}" in job.arrays}
    for name, grad in job.input_gradients().items():
        parts = [total(grad)] if job.held(name) else [placed(grad) for placed, _ in steps]
        writes |= {f"{name}@{t}": v.to(job.arrays[name].dtype) for t, v in enumerate(parts)}
    for i, (grad, _) in enumerate(program.sums):
        writes[f"sum{i}"] = read(f"sum{i}", program.sum_dtype) + total(grad)
    return writes
