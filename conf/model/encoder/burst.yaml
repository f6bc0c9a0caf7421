_target_: snnlab.nn.Burst
_partial_: true
max_spikes: 5
max_interval: 4.0
