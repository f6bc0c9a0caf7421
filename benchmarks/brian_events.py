"""Brian2's side of `events.py`. It runs in Brian2's own environment, and prints its result."""

import json
import sys
import tempfile
from pathlib import Path

import brian2 as b
import numpy as np

folder, threads = Path(sys.argv[1]), int(sys.argv[2])
net = np.load(folder / "network.npz")
b.set_device("cpp_standalone", directory=tempfile.mkdtemp(dir=folder), build_on_run=False)
b.prefs.devices.cpp_standalone.openmp_threads = 0 if threads == 1 else threads
b.prefs.core.default_float_dtype = np.float32
b.defaultclock.dt = 0.1 * b.ms

size = int(net["size"])
# Arrivals are summed apart, so that the floor applies to their sum, as in snnlab.
neurons = b.NeuronGroup(
    size,
    "v : 1\narrived : 1",
    threshold="v >= 1",
    reset="v = 0",
    refractory=float(net["refractory"]) * b.ms,
)
decay = float(np.exp(-0.1 / net["tau"]))
update = f"v = clip(v * {decay} + arrived * int(not_refractory), {net['floor']}, inf)\narrived = 0"
neurons.run_regularly(update, when="before_thresholds")
times = np.round(net["times"], 1) * b.ms
drivers = b.SpikeGeneratorGroup(size, net["stimulated"] - size, times)
parts = [neurons, drivers, monitor := b.SpikeMonitor(neurons)]
for source, own in ((neurons, net["pre"] < size), (drivers, net["pre"] >= size)):
    synapses = b.Synapses(source, neurons, "w : 1", on_pre="arrived_post += w")
    synapses.connect(i=net["pre"][own] % size, j=net["post"][own])
    synapses.w = net["weight"][own]
    synapses.delay = (net["delay"][own] - 0.1) * b.ms  # a sum acts in the step after it is made
    parts.append(synapses)
b.Network(*parts).run(float(net["until"]) * b.ms)
b.device.build(directory=b.device.build_options["directory"], run=False)
seconds = []
for _ in range(2):
    b.device.run()
    seconds.append(b.device._last_run_time)  # the simulation alone, without loading or compiling
print(json.dumps({"seconds": min(seconds), "spikes": int(monitor.num_spikes)}))
