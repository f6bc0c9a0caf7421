"""What pools of neurons with binary synapses can reach on MNIST, without spikes.

Each neuron is a stochastic perceptron. It takes the pixels above 0.5, through
synapses of 0 or 1 less a shared inhibition of 0.5. Unless its input is on the right side of 0 by a
margin, each active synapse switches with a small chance. That is what the calcium-gated rule is
meant to do, so it shows what to expect of `sdsp_teacher_brader`.
"""

import numba
import numpy as np
import torch
from harness import print_table, with_root

from snnlab.data import MNIST


@numba.njit
def learn(weight, images, labels, per_class, up, down, margin, epochs, generator):
    """`weight` is `[pixels, neurons]`, and changes in place."""
    for n in generator.integers(0, len(images), epochs * len(images)):
        active, strong = np.flatnonzero(images[n]), np.zeros(weight.shape[1], np.int16)
        for i in active:
            for j in range(len(strong)):
                strong[j] += weight[i, j]
        for j in range(len(strong)):
            taught = j // per_class == labels[n]
            chance = up if taught else down
            if (strong[j] - len(active) / 2) * (1 if taught else -1) < margin:
                k = generator.geometric(chance) - 1  # skips to the next synapse that switches
                while k < len(active):
                    weight[active[k], j] = taught
                    k += generator.geometric(chance)


def accuracies(weight, images, labels):
    """By the majority of neurons above 0, where a tie is wrong, and by each pool's summed input."""
    drive = (images.astype("f4") @ (weight.astype("f4") - 0.5)).reshape(len(images), 10, -1)
    for scores in ((drive > 0).sum(2), drive.clip(min=0).sum(2)):
        yield 100 * np.mean((scores >= scores[np.arange(len(labels)), labels, None]).sum(1) == 1)


if __name__ == "__main__":
    parser = with_root(__doc__)
    parser.add_argument("--per-class", type=int, nargs="+", default=[15, 100])
    parser.add_argument("--up", type=float, default=2e-3, help="the chance of turning strong")
    parser.add_argument("--down", type=float, default=2e-3)
    parser.add_argument("--margin", type=float, default=0.0, help="in synapses")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--split", choices=["val", "test"], default="test")
    options = parser.parse_args()
    data = MNIST(root=options.root, validation=0.05, batch_size=10_000)
    data.setup()
    train, held = (
        [(x.flatten(1) > 0.5).numpy(), labels.numpy()]
        for split in ("train", options.split)
        for x, labels in [map(torch.cat, zip(*data.batches(split), strict=True))]
    )
    rows = []
    for per_class in options.per_class:
        generator = np.random.default_rng(0)
        weight = generator.integers(0, 2, (784, 10 * per_class), np.int16)
        rule = options.up, options.down, options.margin
        learn(weight, *train, per_class, *rule, options.epochs, generator)
        rows.append([per_class, *(f"{score:.1f}" for score in accuracies(weight, *held))])
    print_table(["Neurons a class", "Majority vote, %", "Summed output, %"], rows)
