defaults:
  - _self_
  - encoder: direct
  - neuron: lif
  - readout: mean_potential

_target_: snnlab.models.convnet
channels: [32, 64]
kernel_size: 3
pool: 2  # or a size for each block
hidden: []
dropout: 0.0
steps: 4
dt: 1.0
