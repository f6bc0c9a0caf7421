"""What the benchmarks share: a process for each contender, timing, memory and tables."""

import argparse
import multiprocessing
import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def median_seconds(call: Callable[[], Any], budget: float = 1.5, least: int = 5) -> float:
    """The median time of a call, after two to warm up."""
    call(), call()
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def peak_bytes(call: Callable[[], Any]) -> int:
    """The most memory that tensors made within `call` hold at once, from torch's profiler."""
    from torch.profiler import ProfilerActivity, profile

    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        call()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def machine() -> str:
    import torch

    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = found[1] if found else platform.processor()
    level = torch.backends.cpu.get_cpu_capability()
    return f"{name} ({level}), {torch.get_num_threads()} threads, torch {torch.__version__}"


def with_root(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--root", default="data", help="the folder that holds MNIST")
    return parser


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
