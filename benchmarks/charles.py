"""Charles's table: both forms, the untrained controls and a support vector machine, over random splits."""

import argparse

import numpy as np
import torch
from harness import print_table
from local import accuracy, compose
from sklearn.svm import SVC

from snnlab.cli import experiment
from snnlab.cli.process import prepare

DATA = ("iris", "cancer", "wine", "charts", "charts_uci")


def support_vectors(data) -> float:
    train, test = (
        [torch.cat(column) for column in zip(*data.batches(split), strict=True)]
        for split in ("train", "test")
    )
    return SVC().fit(*train).score(*test)


def column(name: str, root: str, splits: int) -> dict[str, str]:
    words = [f"data={name}", f"data.root={root}"]
    names = [
        f"{network}{form}" for network in ("sowa", "soda", "sda") for form in ("_published", "")
    ]
    configs = {key: compose([f"experiment={key}", *words]) for key in names}
    scores: dict[str, list[float]] = {}
    for seed in range(splits):
        data = experiment.load_data({"data": configs["sda"]["data"] | {"split_seed": seed}})
        for key, config in configs.items():
            for suffix, trainer in (("", config["trainer"]), (", untrained", {"max_epochs": 0})):
                own = config | {"seed": seed, "trainer": trainer}
                scores.setdefault(key + suffix, []).append(accuracy(own, data))
        scores.setdefault("Support vector machine", []).append(support_vectors(data))
    return {
        key: f"{100 * np.mean(own):.1f} ± {100 * np.std(own):.1f}" for key, own in scores.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", default="data", help="the folder that holds uci/")
    parser.add_argument("--splits", type=int, default=20)
    parser.add_argument("data", nargs="*", default=DATA)
    options = parser.parse_args()
    prepare()
    columns = [column(name, options.root, options.splits) for name in options.data]
    print_table(["", *options.data], [[key, *(own[key] for own in columns)] for key in columns[0]])
