"""The base class of layers that see time."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from snnlab import errors
from snnlab.errors import InputError
from snnlab.kernels import torch_internals


class _Running(threading.local):
    """The layers whose hooks are in hand, so that a call within the call does not run them again."""

    def __init__(self) -> None:
        self.layers: set[int] = set()

    def once(self, layer: "Layer", call: Callable[[], Any]) -> Any:
        self.layers.add(id(layer))
        try:
            return call()
        finally:
            self.layers.discard(id(layer))


_running = _Running()


def is_hooked(module: torch.nn.Module) -> bool:
    return torch_internals.has_hooks(module) or torch_internals.has_global_hooks()


def _running_hooks(stream: Callable[..., tuple[Any, Any]]) -> Callable[..., tuple[Any, Any]]:
    """`stream` between the layer's hooks, which see the input and output as they do in a call."""

    @functools.wraps(stream)
    def hooked(self: "Layer", *args: Any, **options: Any) -> tuple[Any, Any]:
        if torch.compiler.is_compiling() or not is_hooked(self) or id(self) in _running.layers:
            return stream(self, *args, **options)
        state = None

        def forward(*inputs: Any) -> Any:
            nonlocal state
            output, state = stream(self, *inputs, *args[1:], **options)
            return output

        x = args[0] if args else options.pop(stream.__code__.co_varnames[1])
        return _running.once(self, lambda: torch_internals.with_hooks(self, forward, x)), state

    return hooked


class Layer(torch.nn.Module):
    """A module that takes a whole sequence, `[T, B, ...]`, and keeps nothing between calls.

    Define `stream` if the layer has a state, and `forward` alone if it has none. The module's
    hooks run for either.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "stream" in vars(cls):
            cls.stream = _running_hooks(cls.stream)  # type: ignore[method-assign]

    def __call__(self, *args: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling() or not is_hooked(self):
            return super().__call__(*args, **options)
        if id(self) in _running.layers:
            return self.forward(*args, **options)
        return _running.once(self, functools.partial(super().__call__, *args, **options))

    def forward(self, x: Tensor) -> Tensor:
        return self.stream(x)[0]

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """Run the next piece of a sequence.

        Args:
            x: The piece, `[T, B, ...]`.
            state: What the call for the piece before returned. None starts from rest.

        Returns:
            The output, and the state to pass with the next piece.
        """
        if type(self).forward is Layer.forward:
            raise NotImplementedError(f"{type(self).__name__} must define forward() or stream().")
        return self(x), None


@contextlib.contextmanager
def evaluating(module: torch.nn.Module) -> Iterator[None]:
    """In `eval()` mode. Afterwards each part is in the mode that it had."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def map_state(function: Callable[[Any, str], Any], state: Any, path: str = "") -> Any:
    """`state` with each value but None in its tuples, lists and dicts put through `function(value, path)`."""
    if isinstance(state, dict):
        return {key: map_state(function, own, f"{path}.{key}") for key, own in state.items()}
    if isinstance(state, tuple | list):
        fields = zip(getattr(state, "_fields", range(len(state))), state, strict=True)
        mapped = [map_state(function, own, f"{path}.{key}") for key, own in fields]
        return getattr(type(state), "_make", type(state))(mapped)
    return None if state is None else function(state, path)


def check_sequence(layer: torch.nn.Module, x: Tensor) -> None:
    if x.dim() < 2 or len(x) == 0:
        raise InputError(
            f"{type(layer).__name__} takes [T, B, ...] with at least one step, not shape "
            f"{list(x.shape)}. Put time first, or start the network with an encoder."
        )


def as_current(layer: torch.nn.Module, x: Tensor) -> Tensor:
    check_sequence(layer, x)
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


def widened(x: Tensor) -> Tensor:
    """Half precision cannot hold a slow decay, so potentials are always at least float32."""
    return x if x.dtype == torch.float64 else x.float()


def layer_shape(shape: int | Sequence[int], name: str = "shape") -> tuple[int, ...]:
    return tuple(errors.whole(name, n) for n in (shape if isinstance(shape, Sequence) else [shape]))


def whole_steps(duration: float, dt: float) -> int:
    """A duration in steps, rounded up. 2.1 / 0.3 is a hair over 7, and counts as 7."""
    return math.ceil(duration / dt * (1 - 1e-12))
