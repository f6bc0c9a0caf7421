"""The traced form of a step, which every back end runs.

The expressions read and write arrays by name. With T steps and n neurons in the whole batch:

    input0, ...      [T, n], or [1, n] if it is the same at every step; likewise grad_input0, ...
    output           [T, n]; grad_output may be [1, n]
    invariant0, ...  [period], repeated along the n neurons, or a scalar
    start0, ...      [n], or a scalar; likewise grad_end0, ...
    end0, ...        [n]; likewise grad_start0, ...
    weight           [to, from], for the neurons of one sample; likewise grad_weight

Within a step, state0, ..., grad_state0, ... and feedback are the back end's own.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from snnlab.kernels.fusion.expression import Value, literal, read

Shape = tuple[int, ...]


class Unfusable(Exception):
    """Why a step must run on the reference loop.

    The arguments are words that complete "its step ...", and the file and line if they are known.
    """


class Slot(NamedTuple):
    """Stands for a tensor that does not vary in time."""

    at: int


class Operation(NamedTuple):
    """One of torch's operations, which runs once for a call rather than at each step."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: Any
    """Slots to fill, or the number that the step saw when it looked at a parameter's value."""


def replay(operations: Sequence[Operation], slots: list[Any]) -> bool:
    """Run the operations on `slots`. False if a value that the step looked at has changed."""

    def filled(arg: Any) -> Any:
        if type(arg) is Slot:
            return slots[arg.at]
        return [filled(part) for part in arg] if type(arg) is list else arg

    for function, args, kwargs, wanted in operations:
        result = function(*map(filled, args), **{k: filled(v) for k, v in kwargs.items()})
        if type(wanted) is Slot:
            slots[wanted.at] = result
        elif type(wanted) is list:
            for slot, tensor in zip(wanted, result, strict=True):
                slots[slot.at] = tensor
        elif result != wanted:
            return False
    return True


class Spread(NamedTuple):
    """A tensor that broadcasts over the neurons."""

    slot: Slot
    shape: Shape
    over: Shape | None
    """The shape that the step gave the neurons at that point, if it is not their own."""


class Recurrence(NamedTuple):
    """`feedback = state[source] @ weight.T`, for each sample."""

    source: int
    weight: Slot
    transposed: bool
    """Whether the slot holds `weight.T`."""
    passes_gradient: bool
    grad_weight: Slot | None


@dataclasses.dataclass(eq=False)
class Program:
    slots: list[Any]
    """The step's own constants. The other places are filled at each call."""
    tensors: dict[int, Slot]
    """The parameters and buffers in use, by their place in the snapshot."""
    prologue: list[Operation]
    invariants: list[Spread]
    recurrence: Recurrence | None
    output: Value
    next_state: list[Value]
    state_shapes: list[Shape | None]
    """The shape of a variable that has no value of its own for each neuron, such as a clock."""

    grad_inputs: list[Value | None] = dataclasses.field(default_factory=list)
    grad_state: list[Value | None] = dataclasses.field(default_factory=list)
    grad_feedback: Value | None = None
    sums: list[tuple[Value, Spread]] = dataclasses.field(default_factory=list)
    """Gradients to add up over time. The epilogue takes them on to the parameters."""
    epilogue: list[Operation] = dataclasses.field(default_factory=list)
    grad_tensors: dict[int, Slot] = dataclasses.field(default_factory=dict)
    differentiable: list[bool] = dataclasses.field(default_factory=list)
    """For the output, then for each state variable."""

    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)
    """What the back ends have made of it."""

    @functools.cached_property
    def binary(self) -> bool:
        """Whether the output is certain to be 0 or 1."""
        return _is_binary(self.output)

    @property
    def sum_dtype(self) -> torch.dtype:
        wide = any(value.dtype == torch.float64 for value, _ in self.sums)
        return torch.float64 if wide else torch.float32


def _is_binary(value: Value) -> bool:
    if value.op in ("literal", "number"):
        return value.payload in (0, 1)
    parts = {"cast": value.args, "mul": value.args, "where": value.args[1:]}.get(value.op)
    return value.dtype == torch.bool or (parts is not None and all(map(_is_binary, parts)))


class Tap(NamedTuple):
    """A function that reads each step of a tile's output, or writes its gradient, on the CPU.

    Its operands are the tile, the number of the tile's first neuron, and the arrays.
    """

    address: int
    unit: int
    """A tile must hold a whole number of so many neurons."""
    arrays: dict[str, Tensor]
    """Each `[T, ...]`, or `[1, ...]` for all steps."""


class Job(NamedTuple):
    """One pass over a sequence. A result that is not among `arrays` is not wanted."""

    program: Program
    steps: int
    neurons: int
    size: int
    """The neurons of one sample."""
    period: int
    arrays: dict[str, Tensor]
    tap: Tap | None = None
    """In place of the array output, or of grad_output."""

    def held(self, name: str) -> bool:
        return len(self.arrays[name]) < self.steps

    def given(self, name: str, dtype: torch.dtype) -> Value:
        """That array as an expression, or zero if there is none."""
        array = self.arrays.get(name)
        return literal(0, dtype) if array is None else read(name, dtype, array.dim() == 0)

    def state_gradients(self) -> Iterator[tuple[int, Value, Value]]:
        """Each variable that has one: its number, its gradient at the end, and one step earlier."""
        pairs = zip(self.program.next_state, self.program.grad_state, strict=True)
        for i, (value, grad) in enumerate(pairs):
            if value.dtype.is_floating_point:
                earlier = literal(0, value.dtype) if grad is None else grad
                yield i, self.given(f"grad_end{i}", value.dtype), earlier

    def input_gradients(self) -> dict[str, Value]:
        """One step's gradient for each input that wants one, by the name of its array."""
        grads = {f"grad_input{i}": grad for i, grad in enumerate(self.program.grad_inputs)}
        return {name: g for name, g in grads.items() if name in self.arrays and g is not None}

    def variant(self) -> tuple[Any, ...]:
        """Equal for jobs of a program that can share their code."""
        return tuple(
            (name, array.dim(), name.startswith("grad_input") and self.held(name))
            for name, array in self.arrays.items()
        )
