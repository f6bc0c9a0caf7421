import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_iris

from snnlab import cli


def predictions(path, out):
    cli.evaluate(["checkpoint=run/checkpoints/best.ckpt", f"data.path={path}", f"output_dir={out}"])
    return list(csv.DictReader(Path(out, "predictions.csv").read_text("utf-8").splitlines()))


@pytest.mark.parametrize("experiment", ["digits", "sda"])
def test_a_table_trains_and_predicts_new_rows(run, refused, experiment):
    iris, names = load_iris(), ["=1+1", "two", "drei, ü"]
    rows = [
        [*row, names[label]] for row, label in zip(iris.data.tolist(), iris.target, strict=True)
    ]

    def write(name, table):
        with open(name, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(table)

    write("iris.csv", [["a", "b", "c", "d", "Species (name)"], *rows])
    words = [
        f"experiment={experiment}",
        "data=table",
        "data.path=iris.csv",
        "data.label=species (name)",
    ]
    assert run(*words, "trainer.max_epochs=20")["test/accuracy"] > 0.85
    Path("iris.csv").rename("moved.csv")
    whole = predictions("moved.csv", "all")
    assert (len(whole), whole[0]["prediction"]) == (150, "'=1+1")
    write("new.csv", [["D", "C", "B", "A"], *(rows[n][3::-1] for n in (120, 0, 60))])
    assert [row["prediction"] for row in predictions("new.csv", "new")] == [
        whole[n]["prediction"] for n in (120, 0, 60)
    ]
    assert "test/accuracy" not in json.loads(Path("new/metrics.json").read_text())
    write("short.csv", [["a", "b", "c"], [1, 2, 3]])
    assert "no column 'd'" in refused(
        cli.evaluate, "checkpoint=run/checkpoints/best.ckpt", "data.path=short.csv"
    )
    assert "data.path" in refused(cli.train, "data=table")


def test_an_image_folder_trains_and_predicts_new_files(run):
    def save(path, bright, side):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(
            np.linspace(0, 255, side)[:: 1 if bright else -1].astype(np.uint8)[None].repeat(side, 0)
        ).save(path)

    for n in range(24):
        save(f"images/{['left', 'right'][n % 2]}/{n}.png", n % 2, 8 + n % 3)
    assert (
        run("data=image_folder", "data.path=images", "trainer.max_epochs=8")["test/accuracy"] == 1
    )
    save("new/b.png", False, 30)
    save("new/=a.JPG", True, 5)
    rows = predictions("new", "out")
    assert [(row["sample"], row["prediction"]) for row in rows] == [
        ("'=a.JPG", "right"),
        ("b.png", "left"),
    ]
