"""The loops over time in plain torch: what every tuned kernel must equal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class LIFState(NamedTuple):
    """What a LIF layer carries from step to step. Each is `[B, ...]`, or None where unused."""

    potential: Tensor
    spikes: Tensor
    current: Tensor | None = None
    adaptation: Tensor | None = None
    refractory: Tensor | None = None  # steps still to wait


class LIFParameters(NamedTuple):
    """A feature is off where its parameter is None or 0. With no threshold, nothing fires."""

    decay: Tensor
    threshold: Tensor | None = None
    reset_to_zero: bool = False
    synapse_decay: Tensor | None = None
    adaptation_decay: Tensor | None = None
    adaptation: float = 0.0
    refractory_steps: int = 0
    recurrent: Tensor | None = None
    dt: float = 1.0

    def rest(self, current: Tensor) -> LIFState:
        """The state before the first step, for one step's `current`."""
        used = (self.synapse_decay is not None, self.adaptation != 0, self.refractory_steps > 0)
        zero = torch.zeros_like(current)
        return LIFState(zero, zero, *(zero if on else None for on in used))


def lif_step(
    drive: Tensor, state: LIFState, p: LIFParameters, fire: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, LIFState]:
    """One step of the LIF family. Returns the spikes, or the potential if there is no threshold."""
    potential, spikes, current, adaptation, refractory = state
    if p.recurrent is not None:
        drive = drive + (spikes.flatten(1) @ p.recurrent.T).view_as(drive)
    if current is not None and p.synapse_decay is not None:
        current = p.synapse_decay * current + drive
        drive = p.dt * current
    if p.threshold is None:
        potential = p.decay * potential + drive
        return potential, LIFState(potential, spikes, current)

    level = p.threshold
    if adaptation is not None and p.adaptation_decay is not None:
        adaptation = p.adaptation_decay * adaptation + spikes
        level = p.threshold + p.adaptation * adaptation
    if refractory is not None:
        drive = torch.where(refractory > 0, 0, drive)
    if p.reset_to_zero:
        potential = p.decay * potential * (1 - spikes.detach()) + drive
    else:
        potential = p.decay * potential + drive - p.threshold * spikes.detach()
    spikes = fire(potential, level)
    if refractory is not None:
        spikes = torch.where(refractory > 0, 0, spikes)
        refractory = torch.where(spikes > 0, p.refractory_steps, (refractory - 1).clamp(min=0))
    return spikes, LIFState(potential, spikes, current, adaptation, refractory)


def scan(
    step: Callable[[Tensor, Any], tuple[Tensor, Any]], inputs: Tensor, state: Any
) -> tuple[Tensor, Any]:
    """Run `step` over the first dimension of `inputs`. Returns its outputs and the last state."""
    outputs = []
    for x in inputs.unbind():
        output, state = step(x, state)
        outputs.append(output)
    return torch.stack(outputs), state
