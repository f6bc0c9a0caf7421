"""How the LIF family's options and parameters are laid out for the tuned kernels.

With T steps, B samples and N neurons, both back ends take

    current     [T, B, N], or [1, B, N] if it is the same at every step
    parameters  [4, N], in the order of the row numbers below
    recurrent   [N, N], or None
    state       [V, B, N], the fields of `LIFState` that are in use; None to start from rest

The backward pass runs the forward one again, so nothing but the input is kept in between.
"""

from typing import NamedTuple

DECAY, THRESHOLD, SYNAPSE_DECAY, ADAPTATION_DECAY = range(4)
PARAMETERS = 4
ARCTAN, FAST_SIGMOID, TRIANGLE = range(3)


class Options(NamedTuple):
    steps: int
    fires: bool
    reset_to_zero: bool
    synaptic: bool
    adaptation: float
    refractory_steps: int
    dt: float
    surrogate: int
    surrogate_scale: float

    @property
    def variables(self) -> int:
        return 2 + self.synaptic + (self.adaptation != 0) + (self.refractory_steps > 0)


class RuleForm(NamedTuple):
    """One form that holds every built-in STDP rule. With `room = (w_max - w)^mu`:

    at an output spike:  room (x_pre (plus + plus_slow x_post_slow) exp(-beta w)
                               - offset exp(-beta (w_max - w)))
    at an input spike:   -x_post (minus + minus_slow x_pre_slow) (w - w_min)^mu

    With `both_bounds`, `room` has the further factor `w - w_min`.
    """

    w_min: float
    w_max: float
    nearest: bool
    plus: float = 0.0
    plus_slow: float = 0.0
    minus: float = 0.0
    minus_slow: float = 0.0
    offset: float = 0.0
    mu: float = 0.0
    beta: float = 0.0
    both_bounds: bool = False
