defaults:
  - _self_
  - encoder: direct
  - neuron: lif
  - readout: mean_potential

_target_: snnlab.models.stack
layers:  # a layer to the classes follows them
  - {_target_: torch.nn.Flatten}
  - {_target_: torch.nn.LazyLinear, out_features: 128}
  - neurons
steps: 8
dt: 1.0
