defaults:
  - _self_
  - encoder: direct
  - neuron: lif
  - readout: mean_potential

_target_: snnlab.models.mlp
hidden: [256]
dropout: 0.0
steps: 8
dt: 1.0
