"""One tap for each synapse, on the CPU. `kernels.delays` describes the arguments."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from snnlab.kernels.cpu.memory import flat
from snnlab.kernels.cpu.simd import WIDE, load_wide, multiply_add, store
from snnlab.kernels.cpu.threads import share, thread_count, threaded

_GROUP = 8  # samples side by side: with more, the inputs' recent past outgrows the cache


def shifted(x: Tensor, weight: Tensor, delay: Tensor, taps: int) -> Tensor:
    (length, batch, inputs), group = x.shape, min(_GROUP, x.shape[1])
    steps, groups = length - taps + 1, -(-batch // group)
    # Each input's past is one row, so a delay is an offset into it.
    padded = torch.nn.functional.pad(x, (0, 0, 0, -batch % group)) if batch % group else x
    rows = padded.unflatten(1, (groups, group)).permute(1, 3, 0, 2).contiguous()
    offsets = (torch.arange(inputs) * length + taps - 1 - delay) * group
    out = x.new_empty(groups, len(weight), steps, group)
    parts = thread_count(out.numel() * inputs >> 18)
    arrays = flat(rows), offsets.contiguous().numpy(), flat(weight), flat(out)
    _shifted(parts, groups, steps * group, *arrays)
    return out.permute(2, 0, 3, 1).flatten(1, 2)[:, :batch].contiguous()


@threaded
def _shifted(
    part: int,
    parts: int,
    groups: int,
    width: int,
    rows: ndarray,
    offsets: ndarray,
    weight: ndarray,
    out: ndarray,
) -> None:
    (outputs, inputs), tiles = offsets.shape, -(-width // WIDE)
    first, last = share(groups * tiles, part, parts)
    for piece in range(first, last):
        group, column = piece // tiles, piece % tiles * WIDE
        start, left = group * (len(rows) // groups) + column, width - column
        for o in range(np.uint64(outputs)):
            total = load_wide(rows, 0, 0)
            for i in range(np.uint64(inputs)):
                past = load_wide(rows, start + offsets[o, i], left)
                total = multiply_add(weight[o * np.uint64(inputs) + i], past, total)
            store(out, (group * outputs + np.int64(o)) * width + column, left, total)
