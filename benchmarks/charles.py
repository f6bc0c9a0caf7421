"""Charles's studies over random splits: accuracy, the baselines, SDA's activity, and grid sizes."""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from harness import print_table
from local import accuracy, compose
from minisom import MiniSom
from sklearn.svm import SVC

import snnlab
from snnlab.data import DataModule
from snnlab.runs import experiment
from snnlab.runs.config import RunConfig

NETWORKS = ("sowa_published", "sowa", "soda_published", "soda", "sda_published", "sda")
# The thesis's baselines: the map's side and epochs, and the perceptron's hidden layers and epochs.
BASELINES = {
    "iris": ((5, 30), ((5, 5), 250)),
    "cancer": ((5, 20), ((5, 5), 200)),
    "wine": ((5, 30), ((5, 5), 90)),
    "charts": ((8, 30), ((30, 12), 240)),
    "charts_uci": ((8, 30), ((30, 12), 240)),
}
Scores = Iterator[tuple[str, float]]


def whole(data: DataModule, split: str) -> list[torch.Tensor]:
    return [torch.cat(column) for column in zip(*data.batches(split), strict=True)]


def kohonen(data: DataModule, side: int, epochs: int, seed: int) -> float:
    """A test sample takes the majority class of the nearest unit that won any training sample."""
    (x, labels), (test, wanted) = whole(data, "train"), whole(data, "test")
    ordering = MiniSom(side, side, x.shape[1], sigma=side / 2, random_seed=seed)
    ordering.random_weights_init(x.numpy())
    ordering.train(x.numpy(), epochs * len(x) // 2, random_order=True)
    # MiniSom narrows its neighbourhood only to a third, so the second half starts from a narrow one.
    som = MiniSom(side, side, x.shape[1], sigma=0.75, random_seed=seed)
    som.get_weights()[:] = ordering.get_weights()
    som.train(x.numpy(), epochs * len(x) // 2, random_order=True)
    units = torch.tensor(som.get_weights()).flatten(0, 1).float()
    counts = torch.zeros(len(units), len(data.classes))
    counts.index_put_((torch.cdist(x, units).argmin(1), labels), torch.tensor(1.0), accumulate=True)
    used = counts.any(1)
    answers = counts[used].argmax(1)[torch.cdist(test, units[used]).argmin(1)]
    return (answers == wanted).double().mean().item()


def perceptron(data: DataModule, hidden: tuple[int, ...], epochs: int, seed: int) -> float:
    """Tanh units and resilient backpropagation, as in the thesis."""
    (x, labels), (test, wanted) = whole(data, "train"), whole(data, "test")
    torch.manual_seed(seed)
    network = torch.nn.Sequential()
    for sizes in itertools.pairwise((x.shape[1], *hidden, len(data.classes))):
        network.extend([torch.nn.Linear(*sizes), torch.nn.Tanh()])
    optimizer = torch.optim.Rprop(network.parameters())
    for _ in range(epochs):
        optimizer.zero_grad()
        (network(2 * x - 1) - torch.eye(len(data.classes))[labels]).square().mean().backward()
        optimizer.step()
    return (network(2 * test - 1).argmax(1) == wanted).double().mean().item()


def splits(
    name: str, options: argparse.Namespace, *words: str
) -> Iterator[tuple[RunConfig, DataModule]]:
    config = compose([*words, f"data={name}", f"data.root={options.root}"])
    for seed in range(options.chart_splits if name.startswith("charts") else options.splits):
        own = config.changed({"seed": seed, "data.split_seed": seed})
        yield own, experiment.load_data(own)


def accuracies(name: str, options: argparse.Namespace) -> Scores:
    for network in options.networks:
        for config, data in splits(name, options, f"experiment={network}"):
            yield network, 100 * accuracy(config, data)
            untrained = config.changed({"trainer.max_epochs": 0})
            yield f"{network}, untrained", 100 * accuracy(untrained, data)


def baselines(name: str, options: argparse.Namespace) -> Scores:
    for config, data in splits(name, options, "experiment=sda"):
        yield "Kohonen map", 100 * kohonen(data, *BASELINES[name][0], config.seed)
        yield "Perceptron", 100 * perceptron(data, *BASELINES[name][1], config.seed)
        machine = SVC().fit(*whole(data, "train"))
        yield "Support vector machine", 100 * machine.score(*whole(data, "test"))


def activity(name: str, options: argparse.Namespace) -> Scores:
    """The thesis's tables 5.6 and 5.7, on the training set, for both scales of the features."""
    for scale in ("range", "peak"):
        for config, data in splits(
            name, options, "experiment=sda_published", f"data.scale={scale}"
        ):
            model = experiment.replay(config, data.shape, len(data.classes), 0).model
            (x, labels), epochs = whole(data, "train"), config.trainer["max_epochs"]
            moments = {0: "at first", round(epochs * model.layer.first_phase): "after phase 1"}
            for epoch in range(epochs + 1):
                if when := (moments | {epochs: "after phase 2"}).get(epoch):
                    times, winner, _ = model.eval().fire(x)
                    arrivals = (model.encode(x) + model.layer.delay[winner])[winner >= 0]
                    spread = (arrivals.amax(1) - arrivals.amin(1)).mean().item()
                    yield f"{scale}: active {when}", times.isfinite().sum().item() / len(x)
                    yield f"{scale}: spread {when}, ms", spread
                if epoch < epochs:
                    order = torch.randperm(len(x))
                    model.train().begin_epoch(epoch, epochs)
                    model.teach(x[order], labels[order])


def grids(name: str, options: argparse.Namespace) -> Scores:
    sides = range(6, 11) if name.startswith("charts") else range(3, 8)
    for network, side in itertools.product(("sowa_published", "soda_published"), sides):
        for config, data in splits(name, options, f"experiment={network}", f"model.side={side}"):
            yield f"{network}, {side} x {side}", 100 * accuracy(config, data)


def summary(scores: Scores) -> list[list[str]]:
    found: dict[str, list[float]] = {}
    for key, score in scores:
        found.setdefault(key, []).append(score)
    return [[key, f"{np.mean(own):.1f} ± {np.std(own):.1f}"] for key, own in found.items()]


if __name__ == "__main__":
    studies = {"accuracy": accuracies, "baselines": baselines, "activity": activity, "grids": grids}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", default="data", help="the folder that holds uci/")
    parser.add_argument("--study", choices=studies, default="accuracy")
    parser.add_argument("--networks", type=lambda text: text.split(","), default=NETWORKS)
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--chart-splits", type=int, default=5, help="the charts take far longer")
    parser.add_argument("data", nargs="*", help=", ".join(BASELINES))
    options = parser.parse_args()
    snnlab.tune_process()
    for name in (
        options.data
        or list(BASELINES)[: None if options.study in ("accuracy", "baselines") else -1]
    ):
        print_table(["", name], summary(studies[options.study](name, options)))
