"""Reading folders of N and 10 N files: from an empty cache, through one pass over every split.

Memory is the most that the process holds beyond what it held before, sampled every 5 ms. That leaves
out the pages of the mapped cache, which the system takes back when it needs them. Linux only.
"""

import argparse
import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import soundfile
from harness import isolated, machine, print_table
from PIL import Image

CLASSES, EVENTS = 10, 2000


def write_image(path: Path, generator: np.random.Generator) -> None:
    Image.fromarray(generator.integers(0, 256, (96, 96, 3), np.uint8)).save(f"{path}.jpg")


def write_sound(path: Path, generator: np.random.Generator) -> None:
    soundfile.write(f"{path}.wav", generator.uniform(-1, 1, 8000), 16000)


def write_events(path: Path, generator: np.random.Generator) -> None:
    fields = [generator.integers(0, end, EVENTS, np.int32) for end in (34, 34, 300_000, 2)]
    np.save(path, np.rec.fromarrays(fields, names="x,y,t,p"))


WRITERS = {"ImageFolder": write_image, "AudioFolder": write_sound, "EventFolder": write_events}


def generate(kind: str, folder: Path, count: int) -> Path:
    generator = np.random.default_rng(0)
    for n in range(count):
        (own := folder / str(n % CLASSES)).mkdir(parents=True, exist_ok=True)
        WRITERS[kind](own / str(n), generator)
    return folder


def held_bytes() -> int:
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def read(kind: str, folder: Path, cache: Path) -> int:
    import snnlab.data

    data = getattr(snnlab.data, kind)(folder, cache=cache)
    data.setup()
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    return sum(len(labels) for loader in loaders for _, labels in loader)


def measure(kind: str, folder: Path, warm_up: Path, cache: Path) -> tuple[int, float, int]:
    """The samples, the seconds and the bytes. A few other files go first, to load the libraries."""
    read(kind, warm_up, warm_up.with_name("warm_up_cache"))
    held, done = [held_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            held.append(held_bytes())

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    samples = read(kind, folder, cache)
    seconds = time.perf_counter() - began
    done.set()
    return samples, seconds, max(held) - held[0]


def rows_for(kind: str, count: int) -> list[list[str]]:
    rows, times = [], []
    for files in (count, 10 * count):
        with tempfile.TemporaryDirectory() as root:
            folder = generate(kind, Path(root, "files"), files)
            warm_up, cache = generate(kind, Path(root, "warm_up"), 40), Path(root, "cache")
            samples, seconds, peak = isolated(measure, kind, folder, warm_up, cache)
            cached = sum(file.stat().st_size for file in cache.iterdir())
        times.append(seconds)
        sizes = (f"{size / 1e6:.0f}" for size in (peak, cached))
        rows.append([kind, f"{samples:,}", f"{seconds:.2f}", f"{seconds / times[0]:.1f}", *sizes])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=500, help="N")
    count = parser.parse_args().files
    print(machine())
    print_table(
        ["Reader", "Files", "Seconds", "Times as long", "Memory (MB)", "Cache on disk (MB)"],
        [row for kind in WRITERS for row in rows_for(kind, count)],
    )
