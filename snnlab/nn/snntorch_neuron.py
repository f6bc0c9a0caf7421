"""snnTorch's neurons as snnlab layers."""

import inspect
from typing import Any

import torch
from torch import Tensor

from snnlab.errors import InputError
from snnlab.nn.layer import Neuron


def is_snntorch(module: torch.nn.Module) -> bool:
    return any(kind.__module__.startswith("snntorch.") for kind in type(module).__mro__)


class _Picklable:
    """One of snnTorch's surrogates, which are closures, as the call that made it."""

    def __init__(self, maker: Any, arguments: dict[str, Any]) -> None:
        self.maker, self.arguments = maker, arguments

    def __call__(self, x: Tensor) -> Tensor:
        return self.maker(**self.arguments)(x)

    @classmethod
    def wrap(cls, surrogate: Any) -> Any:
        if not (inspect.isfunction(surrogate) and surrogate.__module__ == "snntorch.surrogate"):
            return surrogate
        maker = surrogate.__globals__[surrogate.__qualname__.partition(".")[0]]
        arguments = dict(inspect.getclosurevars(surrogate).nonlocals)
        known = (
            maker is not surrogate
            and arguments.keys() == inspect.signature(maker).parameters.keys()
        )
        return cls(maker, arguments) if known else surrogate


class SnnTorchNeuron(Neuron):
    """Runs a one-step snnTorch neuron, such as `Leaky`, `Synaptic` or `RLeaky`, over a sequence.

    The state is a dict of the neuron's variables under snnTorch's names. None of it stays in the
    neuron, so nothing needs a reset.
    """

    def __init__(self, neuron: torch.nn.Module) -> None:
        super().__init__()
        # snnTorch keeps a neuron's variables in buffers that are left out of `state_dict()`.
        self.variables = sorted(neuron._non_persistent_buffers_set)
        if "mem" not in self.variables:
            raise InputError(
                f"{type(neuron).__name__} is not one of snnTorch's one-step neurons. "
                "Use Leaky, Synaptic, Alpha, Lapicque, RLeaky or RSynaptic."
            )
        self.neuron = neuron
        neuron.spike_grad = _Picklable.wrap(neuron.spike_grad)
        # Its global list would keep the model alive, and reset it along with every other.
        instances: Any = getattr(neuron, "instances", [])
        instances[:] = [other for other in instances if other is not neuron]

    def initial_state(self, current: Tensor) -> dict[str, Tensor]:
        # The neuron makes zeros of its own shape when it meets empty ones.
        return {name: current.new_zeros(0) for name in self.variables}

    def potential(self, state: dict[str, Tensor]) -> Tensor:
        return state["mem"]

    def step(self, current: Tensor, state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        buffers: Any = self.neuron._buffers
        idle = {name: buffers[name] for name in self.variables}
        buffers.update(state)
        try:
            result = self.neuron(current)
            state = {name: buffers[name] for name in self.variables}
        finally:
            buffers.update(idle)
            vars(self.neuron).pop("reset", None)
        spikes = result if isinstance(result, Tensor) else result[0]
        return spikes.to(current.dtype), state
