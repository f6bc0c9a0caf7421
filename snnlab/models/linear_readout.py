"""A linear support vector machine on fixed features, kept as tensors."""

import tempfile

import numpy as np
import torch
from torch import Tensor

from snnlab import errors
from snnlab.models.local import Batches

_BLOCK_VALUES = 1 << 23
_LEAST_UPDATES = 50_000


class LinearReadout(torch.nn.Module):
    """Scores `[B, size]` by `weight` and `bias`. A sample whose features are all 0 gets no answer.

    `fit` runs scikit-learn's averaged SGD on the hinge loss, with the L2 `penalty`, for `passes`
    passes, or for more over a small set. It sees the features centred and scaled to a mean square
    length of 1. They wait in a temporary file: liblinear would need 16 bytes of memory for each.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, size: int, classes: int, penalty: float = 1e-6, passes: int = 4) -> None:
        super().__init__()
        self.penalty = errors.number("penalty", penalty, above=0)
        self.passes = errors.whole("passes", passes)
        self.register_buffer("weight", torch.zeros(classes, size))
        self.register_buffer("bias", torch.zeros(classes))

    def forward(self, features: Tensor) -> Tensor:
        with torch.autocast(features.device.type, enabled=False):
            scores = torch.nn.functional.linear(features.to(self.weight), self.weight, self.bias)
        return torch.where(features.any(1, keepdim=True), scores, -torch.inf)

    def fit(self, batches: Batches) -> None:
        from sklearn.linear_model import SGDClassifier

        size, parts, total, squares = self.weight.shape[1], [], 0.0, 0.0
        with tempfile.TemporaryFile() as file:
            for features, own in batches:
                values = features.cpu().float()
                file.write(values.half().numpy().tobytes())
                total, squares = (
                    total + values.sum(0).double(),
                    squares + values.square().sum().double(),
                )
                parts.append(own.cpu())
            file.flush()
            labels = torch.cat(parts).numpy()
            seen, mean = np.unique(labels), torch.as_tensor(total / len(labels)).float()
            scale = float(squares / len(labels) - mean.square().sum()) or 1.0
            scale = max(scale, 1e-12) ** -0.5
            self.weight.zero_()
            self.bias.fill_(-1e30)[seen] = 0  # a class that was never shown is never the answer
            if len(seen) < 2:
                return
            passes = max(self.passes, min(200, _LEAST_UPDATES // len(labels)))
            machine = SGDClassifier(
                alpha=self.penalty,
                learning_rate="constant",
                eta0=1.5,
                average=max(2, passes * len(labels) // 2),
                shuffle=False,
                n_jobs=torch.get_num_threads(),
            )
            generator, blocks = np.random.default_rng(0), -(-len(labels) * size // _BLOCK_VALUES)
            for _ in range(passes):
                for rows in np.array_split(
                    generator.permutation(len(labels)), min(blocks, len(labels))
                ):
                    block = np.empty((len(rows), size), np.float16)
                    for row, target in zip(rows, block, strict=True):
                        file.seek(int(row) * target.nbytes)
                        file.readinto(target)
                    values = torch.from_numpy(block).float().sub_(mean).mul_(scale)
                    machine.partial_fit(values.numpy(), labels[rows], seen)
        weight = torch.from_numpy(machine.coef_).float() * scale
        bias = torch.from_numpy(machine.intercept_).float() - weight @ mean
        if len(seen) == 2:  # scikit-learn then keeps the second class's scores alone
            weight, bias = torch.cat([-weight, weight]), torch.cat([-bias, bias])
        self.weight[seen], self.bias[seen] = weight.to(self.weight), bias.to(self.bias)
