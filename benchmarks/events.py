"""The event simulator: arrivals a second, memory, and Brian2's C++ standalone mode beside it."""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import isolated, machine, median_seconds, print_table

from snnlab import events
from snnlab.events import Uniform

NEURON = {"tau": 15.0, "floor": -0.5, "refractory": 2.0}


def recurrent(size: int, rate: float, until: float) -> tuple[events.Network, events.Spikes]:
    """100 synapses a neuron. Each also has a driver, which makes it fire at about `rate` Hz."""
    network = events.Network()
    own, drivers = network.add_layer(size, **NEURON), network.add_layer(size)
    network.project(
        own, own, Uniform(0.02, 0.1), Uniform(1, 5), fan_out=100, inhibitory=0.5, seed=0
    )
    network.connect(drivers, own, 1.6, 1.0)
    drive = events.sources.poisson(drivers, rate, until, seed=0)
    # Brian2 lets a source fire once in a step.
    neurons, steps = np.unique([drive.neurons, np.round(drive.times * 10)], axis=1)
    return network, events.Spikes(neurons, steps / 10)


def beside_brian(python: str | None, title: str, rate: float, until: float) -> list[str]:
    size = 10_000
    network, stimulus = recurrent(size, rate, until)
    out = events.simulate(network, stimulus, until)
    spikes, peer = len(out) - len(stimulus), []
    if python:
        with tempfile.TemporaryDirectory() as folder:
            arrays = network.synapses._asdict() | {
                "stimulated": stimulus.neurons,
                "times": stimulus.times,
            }
            np.savez(Path(folder, "network.npz"), size=size, until=until, **arrays, **NEURON)
            for threads in "12":
                command = [python, Path(__file__).with_name("brian_events.py"), folder, threads]
                peer.append(json.loads(subprocess.check_output(command).splitlines()[-1]))
        # Rounding to steps moves single spikes, so only their number can be compared.
        if any(abs(run["spikes"] / spikes - 1) > 0.03 for run in peer):
            sys.exit(f"Brian2 differs: {peer}, against {spikes} spikes.")
    seconds = median_seconds(lambda: events.simulate(network, stimulus, until), least=3)
    row = [title, f"{spikes / size / until * 1000:.3g} Hz", f"{seconds:.3f} s"]
    row.append(f"{out.arrivals / seconds / 1e6:.0f} million")
    best = min((run["seconds"] for run in peer), default=np.nan)
    return [*row, f"{best:.3f} s", f"{best / seconds:.1f}x"]


def peak_memory() -> tuple[float, int]:
    network, stimulus = recurrent(100_000, 20, 100)
    arrivals = events.simulate(network, stimulus, 100).arrivals
    return int(
        re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    ) / 1e6, arrivals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brian", help="the python of an environment with brian2 and numpy<2.3")
    python = parser.parse_args().brian
    rows = [
        beside_brian(python, "Busy", 20, 2000),
        beside_brian(python, "Nearly silent", 0.1, 5000),
    ]
    print_table(["Network", "Rate", "snnlab", "Arrivals a second", "Brian2", "Ratio"], rows)
    print(
        "\n10 million synapses: {:.2f} GB at the peak, for {:,} arrivals".format(
            *isolated(peak_memory)
        )
    )
    busiest = max(map(events.circuits.recurrent, range(10)), key=lambda circuit: len(circuit.run()))
    print(
        f"The network of 25: {len(busiest.run()):,} spikes in {median_seconds(busiest.run, 0.2):.3f} s"
    )
    print(machine())
