"""The leaky integrate-and-fire family."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from snnlab import errors
from snnlab.errors import InputError
from snnlab.kernels import reference
from snnlab.kernels.lif import REFERENCE, fused_lif, kernel_name
from snnlab.kernels.reference import LIFParameters, LIFState
from snnlab.nn.layer import Neuron, as_current, checked_state, whole_steps, widened
from snnlab.nn.positive import Positive, Values, check_fit
from snnlab.nn.still import held_frame
from snnlab.nn.surrogates import ArcTan, Surrogate, chosen_surrogate, kernel_form


class _Integrator(Neuron):
    """What neurons that fire share with the one that does not: leaks, and the choice of kernel."""

    def __init__(
        self,
        tau: Values,
        dt: float,
        tau_synapse: Values | None,
        learn_tau: bool,
        per_neuron: bool,
        shape: int | Sequence[int] | None,
    ) -> None:
        super().__init__()
        self.dt = errors.number("dt", dt, above=0)
        sizes = shape if isinstance(shape, Sequence) else [shape]
        self.shape = None if shape is None else tuple(errors.whole("shape", n) for n in sizes)
        if errors.flag("per_neuron", per_neuron) and self.shape is None:
            raise InputError("per_neuron needs the layer's size. Give it as shape.")
        self._learned_shape = self.shape if per_neuron else None
        self.values = torch.nn.ModuleDict()
        errors.flag("learn_tau", learn_tau)
        if not (isinstance(tau, float) and tau == math.inf):
            self._add("tau", tau, learn_tau)
        if tau_synapse is not None:
            self._add("tau_synapse", tau_synapse, learn_tau)
        self.surrogate: Surrogate = ArcTan()

    def _add(self, name: str, value: Values, learn: bool) -> None:
        self.values[name] = Positive(name, value, learn, self._learned_shape)

    def _check_learning(self, learn_tau: bool) -> None:
        learned = [name for name, value in self.values.items() if value.learned]
        if learn_tau and not any(name.startswith("tau") for name in learned):
            raise InputError("learn_tau needs a time constant to learn. Give a finite tau.")
        if self._learned_shape is not None and not learned:
            raise InputError(
                "per_neuron applies to learned values. Set learn_tau or learn_threshold."
            )

    @property
    def tau(self) -> Tensor | float:
        """The membrane time constant in ms, as it is now."""
        return self.values["tau"]() if "tau" in self.values else math.inf

    def _value(self, name: str, like: Tensor) -> Tensor:
        """A threshold as it is, or a time constant as its decay per step, to suit `[B, ...]`."""
        value = self.values[name]() if name in self.values else math.inf
        if not isinstance(value, Tensor):
            return like.new_full((), value if name == "threshold" else math.exp(-self.dt / value))
        check_fit(name, value, like.shape[1:])
        value = value.to(like.dtype)
        return value if name == "threshold" else torch.exp(-self.dt / value)

    def _resolve(self, like: Tensor) -> LIFParameters:
        synapse = self._value("tau_synapse", like) if "tau_synapse" in self.values else None
        return LIFParameters(self._value("tau", like), synapse_decay=synapse, dt=self.dt)

    def initial_state(self, current: Tensor) -> LIFState:
        current = widened(current)
        return self._resolve(current).rest(current)

    def step(self, current: Tensor, state: LIFState) -> tuple[Tensor, LIFState]:
        wide = widened(current)
        with torch.autocast(current.device.type, enabled=False):
            output, state = reference.lif_step(wide, state, self._resolve(wide), self.surrogate)
        return output.to(current.dtype), state

    def kernel(self, device: torch.device, dtype: torch.dtype) -> str:
        changed = type(self).step is not _Integrator.step or kernel_form(self.surrogate) is None
        return REFERENCE if changed else kernel_name(device, dtype)

    def forward(self, x: Tensor, *, _spare: bool = False) -> Tensor:
        return self._run(x, None, want_state=False, spare=_spare)[0]

    def stream(self, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        return self._run(x, state, want_state=True)

    @torch._disable_dynamo  # the kernels are compiled already
    def _run(
        self, x: Tensor, state: Any, want_state: bool, spare: bool = False
    ) -> tuple[Tensor, Any]:
        x = as_current(self, x)
        surrogate = kernel_form(self.surrogate)
        if surrogate is None or self.kernel(x.device, x.dtype) == REFERENCE or x.numel() == 0:
            return super().stream(x, state)
        frame = held_frame(x)
        current = widened(x if frame is None else frame[None])
        like = current.detach()[0]
        parameters = self._resolve(like)
        if state is not None:
            state = checked_state(state, parameters.rest(like))
        output, state = fused_lif(current, len(x), parameters, surrogate, state, want_state, spare)
        return output.to(x.dtype), state


class LIF(_Integrator):
    """Leaky integrate-and-fire neurons. With `beta = exp(-dt / tau)`, a step does, in this order:

        X    = I[t] + W S[t-1]                           W only if `recurrent`
        J[t] = exp(-dt / tau_synapse) J[t-1] + X         only with `tau_synapse`; then X = dt J[t]
        A[t] = exp(-dt / tau_adaptation) A[t-1] + S[t-1]
        U[t] = beta U[t-1] + X - threshold S[t-1]        reset="subtract"
        U[t] = beta U[t-1] (1 - S[t-1]) + X              reset="zero"
        S[t] = U[t] > threshold + adaptation A[t]

    For `refractory` ms after a spike, rounded up to whole steps, X is 0 and the neuron cannot
    fire. No gradient flows through the spike in the reset. The input is what a step adds to the
    potential: a spike's weight does not depend on `dt`, and a constant current scales with it.

    Args:
        tau: Membrane time constant in ms. Like the other time constants and the threshold, it is
            one number, or an array that broadcasts over the neurons.
        dt: Length of a step in ms.
        threshold: The potential above which a neuron fires.
        reset: "subtract" or "zero".
        tau_synapse: Time constant of the synaptic current; None for none.
        adaptation: How far each spike raises the threshold.
        tau_adaptation: Time constant of that rise; 200 ms unless given.
        refractory: Dead time after a spike, in ms.
        recurrent: Add all-to-all weights, `recurrent_weight[to, from]`. Needs `shape`.
        learn_tau: Learn every time constant in use.
        learn_threshold: Learn the threshold.
        per_neuron: Learn a value for each neuron, not one for the layer. Needs `shape`.
        shape: The neurons of one sample, such as 256. `(C, 1, 1)` gives a value per channel.
        surrogate: The spike function; `ArcTan()` unless given.
    """

    def __init__(
        self,
        tau: Values = 10.0,
        dt: float = 1.0,
        threshold: Values = 1.0,
        reset: str = "subtract",
        *,
        tau_synapse: Values | None = None,
        adaptation: float = 0.0,
        tau_adaptation: Values | None = None,
        refractory: float = 0.0,
        recurrent: bool = False,
        learn_tau: bool = False,
        learn_threshold: bool = False,
        per_neuron: bool = False,
        shape: int | Sequence[int] | None = None,
        surrogate: Surrogate | None = None,
    ) -> None:
        super().__init__(tau, dt, tau_synapse, learn_tau, per_neuron, shape)
        self.reset = errors.choice("reset", reset, ("subtract", "zero"))
        self.refractory = errors.number("refractory", refractory, least=0)
        self.adaptation = errors.number("adaptation", adaptation, least=0)
        self._add("threshold", threshold, errors.flag("learn_threshold", learn_threshold))
        if self.adaptation:
            self._add(
                "tau_adaptation", 200.0 if tau_adaptation is None else tau_adaptation, learn_tau
            )
        elif tau_adaptation is not None:
            raise InputError("tau_adaptation has no effect alone. Set adaptation above 0 too.")
        self._check_learning(learn_tau)

        self.surrogate = chosen_surrogate(surrogate)

        self.recurrent_weight: torch.nn.Parameter | None
        self.register_parameter("recurrent_weight", None)
        if errors.flag("recurrent", recurrent):
            if self.shape is None:
                raise InputError("recurrent needs the layer's size. Give it as shape.")
            size = math.prod(self.shape)
            weight = torch.empty(size, size).uniform_(-(size**-0.5), size**-0.5)
            self.recurrent_weight = torch.nn.Parameter(weight)

    @property
    def threshold(self) -> Tensor | float:
        """The threshold at rest, as it is now."""
        return self.values["threshold"]()

    def _resolve(self, like: Tensor) -> LIFParameters:
        weight = self.recurrent_weight
        if weight is not None and len(weight) != math.prod(like.shape[1:]):
            raise InputError(
                f"This recurrent layer has {len(weight)} neurons, but its input has shape "
                f"{list(like.shape[1:])}. Set shape to match."
            )
        return (
            super()
            ._resolve(like)
            ._replace(
                threshold=self._value("threshold", like),
                reset_to_zero=self.reset == "zero",
                adaptation=self.adaptation,
                adaptation_decay=self._value("tau_adaptation", like) if self.adaptation else None,
                refractory_steps=whole_steps(self.refractory, self.dt),
                recurrent=None if weight is None else weight.to(like.dtype),
            )
        )

    def extra_repr(self) -> str:
        extras = {name: getattr(self, name) for name in ("adaptation", "refractory", "shape")}
        text = "".join(f", {name}={value}" for name, value in extras.items() if value)
        return f"dt={self.dt:g}, reset={self.reset}{text}"


class IF(LIF):
    """Integrate-and-fire neurons: a `LIF` with no leak, and with all its other options."""

    def __init__(
        self,
        threshold: Values = 1.0,
        reset: str = "subtract",
        *,
        dt: float = 1.0,
        shape: int | Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        if "tau" in options:
            raise InputError("IF has no leak, and so no tau. Use LIF.")
        super().__init__(math.inf, dt, threshold, reset, shape=shape, **options)


class LeakyIntegrator(_Integrator):
    """Neurons that never fire, and give their potential: `U[t] = exp(-dt / tau) U[t-1] + I[t]`.

    `tau=math.inf` sums without a leak. The options are those of `LIF`.
    """

    fires = False

    def __init__(
        self,
        tau: Values = 10.0,
        dt: float = 1.0,
        *,
        tau_synapse: Values | None = None,
        learn_tau: bool = False,
        per_neuron: bool = False,
        shape: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(tau, dt, tau_synapse, learn_tau, per_neuron, shape)
        self._check_learning(learn_tau)
