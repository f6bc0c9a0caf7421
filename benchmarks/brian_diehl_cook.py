"""Brian2's side of `diehl_cook.py`. It runs in Brian2's own environment, and prints its result."""

import json
import sys
import tempfile
from pathlib import Path

import brian2 as b
import numpy as np

folder, threads = Path(sys.argv[1]), int(sys.argv[2])
given = np.load(folder / "state.npz")
b.set_device("cpp_standalone", directory=tempfile.mkdtemp(dir=folder), build_on_run=False)
b.prefs.devices.cpp_standalone.openmp_threads = 0 if threads == 1 else threads
b.prefs.core.default_float_dtype = np.float32
b.defaultclock.dt = 0.5 * b.ms
size, images = len(given["theta"]), given["images"]


def population(tau, rest, reset, threshold, e_inh, refractory, theta_plus):
    # 0.787 and 0.885 are the means of the two decays over a step, which snnlab uses too.
    equations = f"""
        dv/dt = ({rest} - v - 0.787 * ge * v + 0.885 * gi * ({e_inh} - v)) / ({tau} * ms) : 1 (unless refractory)
        dge/dt = -ge / ms : 1
        dgi/dt = -gi / (2 * ms) : 1
        theta : 1
        total : 1"""  # noqa: E501
    group = b.NeuronGroup(
        size,
        equations,
        method="exponential_euler",
        threshold=f"v > {threshold} + theta",
        reset=f"v = {reset}; theta += {theta_plus}",
        refractory=refractory * b.ms,
        namespace={"ms": b.ms},
    )
    group.v = rest
    return group


excitatory = population(100, -65, -65, -52, -100, 5, 0.05)
inhibitory = population(10, -60, -45, -40, -85, 2, 0)
excitatory.theta = given["theta"]
excitatory.run_regularly("theta *= 1 - 5e-5", dt=500 * b.ms)
frames = np.zeros((len(images), 10, 784))
frames[:, :7] = images[:, None] * 63.75  # 350 ms of each 500
shown = b.TimedArray(frames.reshape(-1, 784) * b.Hz, dt=50 * b.ms)
pixels = b.PoissonGroup(784, "shown(t, i)")
plastic = b.Synapses(
    pixels,
    excitatory,
    """w : 1
    total_post = w : 1 (summed)
    dx/dt = -x / (20 * ms) : 1 (event-driven)
    dfast/dt = -fast / (20 * ms) : 1 (event-driven)
    dslow/dt = -slow / (40 * ms) : 1 (event-driven)""",
    on_pre="ge_post += w; x = 1; w = clip(w - 1e-4 * fast, 0, 1)",
    on_post="w = clip(w + 1e-2 * x * slow, 0, 1); fast = 1; slow = 1",
    namespace={"ms": b.ms},
)
plastic.connect()
plastic.w = given["weight"].T.ravel()
each_image = b.Clock(500 * b.ms)
plastic.summed_updaters["total_post"]._clock = each_image  # not at every step
plastic.run_regularly("w *= 78 / total_post", clock=each_image, when="after_groups")
drive = b.Synapses(excitatory, inhibitory, on_pre="ge_post += 10.4")
drive.connect(j="i")
veto = b.Synapses(inhibitory, excitatory, on_pre="gi_post += 17")
veto.connect("i != j")
monitor = b.SpikeMonitor(excitatory, record=False)
network = b.Network(excitatory, inhibitory, pixels, plastic, drive, veto, monitor)
network.run(len(images) * 500 * b.ms)
b.device.build(directory=b.device.build_options["directory"])
print(json.dumps({"seconds": b.device._last_run_time, "counts": monitor.count[:].tolist()}))
