"""What the neurons in millivolts share: a second input, and the way to their kernels."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from snnlab import errors
from snnlab.errors import InputError
from snnlab.kernels import reference
from snnlab.kernels.biophysical import Fused, Model
from snnlab.kernels.equations import EQUATIONS
from snnlab.kernels.lif import REFERENCE, kernel_name
from snnlab.nn.layer import Neuron, as_current, checked_state, widened
from snnlab.nn.still import held_frame
from snnlab.nn.surrogates import Surrogate, chosen_surrogate, kernel_form


class Biophysical(Neuron):
    """`layer(x, inhibition)` takes an optional second input, of values from 0 up, shaped like `x`."""

    equations: ClassVar[str]

    def __init__(self, dt: float, surrogate: Surrogate | None) -> None:
        super().__init__()
        self.dt = errors.number("dt", dt, above=0)
        self.surrogate = chosen_surrogate(surrogate)

    def constants(self) -> tuple[float, ...]:
        """`p`, as `kernels.equations` takes it."""
        raise NotImplementedError

    def step(self, current: Tensor, state: Any, inhibition: Any = 0.0) -> tuple[Tensor, Any]:
        step = EQUATIONS[self.equations].step
        variables, level = step(state, widened(current), inhibition, self.constants())
        return self.surrogate(level).to(current.dtype), type(state)(*variables)

    def kernel(self, device: torch.device, dtype: torch.dtype) -> str:
        changed = type(self).step is not Biophysical.step or kernel_form(self.surrogate) is None
        return REFERENCE if changed else kernel_name(device, dtype)

    def forward(self, x: Tensor, inhibition: Tensor | None = None) -> Tensor:
        return self.stream(x, None, inhibition)[0]

    @torch._disable_dynamo  # the kernels are compiled already
    def stream(
        self, x: Tensor, state: Any = None, inhibition: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        x = as_current(self, x)
        rest = self.initial_state(x.detach()[0])
        state = rest if state is None else checked_state(state, rest)
        if inhibition is None:
            inhibition = x.new_zeros(x.shape[1:]).expand(x.shape)
        elif inhibition.shape != x.shape:
            raise InputError(f"inhibition must have the input's shape, {list(x.shape)}.")
        surrogate = kernel_form(self.surrogate)
        if surrogate is None or self.kernel(x.device, x.dtype) == REFERENCE or x.numel() == 0:
            pairs = torch.stack([x, inhibition.to(x)], 1)
            return reference.scan(lambda pair, own: self.step(pair[0], own, pair[1]), pairs, state)
        frames = ((s if (frame := held_frame(s)) is None else frame[None]) for s in (x, inhibition))
        rows = [frame.to(rest[0]).flatten(1) for frame in frames]
        model = Model(self.equations, self.constants(), len(x), *surrogate)
        spikes, end = Fused.apply(model, *rows, torch.stack(state).flatten(1))
        return spikes.view(x.shape).to(x.dtype), type(rest)(*end.view(-1, *x.shape[1:]))
