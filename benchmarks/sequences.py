"""Recurrent networks on sequences: a training step's speed, memory against length, and a baseline."""

import argparse
import copy
import functools
import time

import numpy as np
import torch
from harness import isolated, machine, median_seconds, print_table
from torch.nn import functional

from snnlab import models, nn, tune_process
from snnlab.data import MackeyGlass
from snnlab.targets import Classes
from snnlab.tasks import GradientTask

BLOCK = 25  # steps that torch.compile sees at once


def task_for(hidden, **options):
    """The network of `ecg_brf`, with layers of the sizes in `hidden`."""
    torch.manual_seed(0)
    model = models.recurrent_net(
        [1, 4],
        6,
        hidden,
        init="uniform",
        input_gain=10.0,  # so that it fires about as a trained one does
        bias=False,
        neuron=nn.ResonateAndFire,
        integrator=functools.partial(nn.LeakyMean, tau=20.0, learn_tau=True),
    )
    return GradientTask(model, target=Classes(list("abcdef"), per_step=True), **options)


def batch_of(steps, size=16):
    """Made in place: memory that it had freed would hide some of what training adds."""
    return torch.empty(size, steps, 4).bernoulli_(0.08), torch.randint(6, (size, steps))


def fire(x):
    """A step, whose slope is the double Gaussian."""
    with torch.no_grad():
        slope = (1.15 * torch.exp(-2 * x * x) / 0.5 - 0.3 * torch.exp(-x * x / 18) / 3) * 0.199471
    return (x > 0).float() + (x - x.detach()) * slope


def plain_steps(currents, state, recurrent, output, kept, turn, alpha):
    (u, v, q, spikes, out), outs = state, []
    for current in currents.unbind():
        decay = kept - 0.01 * q
        u, v = decay * u - turn * v + 0.01 * (current + spikes @ recurrent.T), turn * u + decay * v
        spikes = fire(u - 1 - q)
        q = 0.9 * q + spikes
        out = alpha * out + (1 - alpha) * (spikes @ output.T)
        outs.append(out)
    return torch.stack(outs), (u, v, q, spikes, out)


def plain_loss(network, x, y, steps):
    """The same network in plain torch, with all that does not vary in time outside the loop."""
    neuron, turn = network.neurons1.neuron, 0.01 * network.neurons1.neuron.omega()
    kept = (1 - turn**2).sqrt() - 0.01 * neuron.damping()
    weights = network.neurons1.weight, network.linear2.weight
    alpha = torch.exp(-1 / network.integrator1.tau)
    state = [torch.zeros(len(x), size, requires_grad=True) for size in (36, 36, 36, 36, 6)]
    outs = []
    for currents in (x.transpose(0, 1) @ network.linear1.weight.T).split(BLOCK):
        out, state = steps(currents, tuple(state), *weights, kept, turn, alpha)
        outs.append(out)
    return functional.cross_entropy(torch.cat(outs).flatten(0, 1), y.T.flatten())


def training_step(model, loss):
    optimizer = torch.optim.Adam(model.parameters(), 1e-6, fused=True)

    def step():
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def speed():
    tune_process()
    task, (x, y) = task_for([36]), batch_of(1300)
    twin = copy.deepcopy(task.model.network)
    contenders = {
        "snnlab": (task, lambda: task.training_step((x, y), 0)["loss"]),
        "Plain loop": (twin, lambda: plain_loss(twin, x, y, plain_steps)),
        "Compiled": (twin, functools.partial(plain_loss, twin, x, y, torch.compile(plain_steps))),
    }
    results = []
    for model, loss in contenders.values():
        value = loss()
        results.append((value, torch.autograd.grad(value, list(model.parameters()))))
        torch.testing.assert_close(results[-1], results[0], rtol=1e-2, atol=1e-4)
    times = {name: median_seconds(training_step(*own)) for name, own in contenders.items()}
    rows = [(name, f"{1e3 * t:.1f}", f"{t / times['snnlab']:.1f}x") for name, t in times.items()]
    print_table(["A training step of ecg_brf", "ms", "Against snnlab"], rows)


def resident(field):
    """In MB, from Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def memory_of(width, steps, options):
    """The MB that training on one batch adds to the process, its CPU seconds, and the gradient."""
    tune_process()
    torch.set_num_threads(1)
    task, batch = task_for([width, width], **options), batch_of(steps)
    optimizer = torch.optim.Adam(task.parameters(), 1e-6, fused=True)

    def closure(batch):
        optimizer.zero_grad()
        task.training_step(batch, 0)["loss"].backward()

    def train(batch):
        began = time.process_time()
        task.optimizer_step(0, 0, optimizer, functools.partial(closure, batch))
        return time.process_time() - began

    train(batch_of(4))  # loads the kernels
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before, seconds = resident("VmRSS"), train(batch)
    added = resident("VmHWM") - before
    gradient = torch.cat([p.grad.flatten() for p in task.parameters()]).numpy()
    return added, seconds if steps > 10_000 else min(train(batch) for _ in range(2)), gradient


def memory():
    cases = [(width, 10_000, own) for width in (128, 256, 384) for own in ({}, {"recompute": 400})]
    cases += [(128, steps, {"window": 250}) for steps in (1000, 100_000)]
    results = [isolated(memory_of, *case) for case in cases]
    for plain, again in (results[n : n + 2] for n in (0, 2, 4)):
        difference = np.linalg.norm(plain[2] - again[2]) / np.linalg.norm(plain[2])
        print(f"The gradients differ by {difference:.0e} of their norm.")
    rows = [
        (str(own or "Neither"), width, f"{steps:,}", f"{mb:.0f}", f"{seconds:.2f}")
        for (width, steps, own), (mb, seconds, _) in zip(cases, results, strict=True)
    ]
    print_table(["Setting", "Neurons in a layer", "Steps", "Added MB", "CPU seconds"], rows)


def ridge():
    """On the last 100 values, with the split of `mackey_glass`, and its best penalty on validation."""
    from sklearn.linear_model import Ridge

    data = MackeyGlass(window=400, warmup=100)
    series = data.recordings()[0].inputs[0][:, 0]
    ends = [round(len(series) * share) for share in (0.8 * 0.9, 0.8)]
    train, val, test = (
        (np.lib.stride_tricks.sliding_window_view(part[1:-84], 100), part[184:])
        for part in np.split(series, ends)
    )

    def rmse(model, part):
        return np.sqrt(np.mean((model.predict(part[0]) - part[1]) ** 2))

    fits = [Ridge(10.0**power, solver="svd").fit(*train) for power in range(-20, 3, 2)]
    best = min(fits, key=lambda model: rmse(model, val))
    print(f"Ridge regression, penalty {best.alpha:g}: test RMSE {rmse(best, test):.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, memory, ridge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="all unless given")
    chosen = parser.parse_args().part
    print(machine())
    for name in [chosen] if chosen else parts:
        parts[name]()
