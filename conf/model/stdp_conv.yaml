defaults:
  - encoder: poisson
  - neuron: lif
  - readout: mean_potential
  - rule: logistic_signed
  - _self_

_target_: snnlab.models.stdp_convnet
channels: [20, 50]
kernel_size: 5
stride: 1
padding: 0
pool: 2
pool_threshold: 0.7
hidden: [200]
dropout: 0.0
steps: 6
dt: 1.0
encoder:
  max_rate: 1000.0

# For pre-training. The rule sees a weight in units of gain / sqrt(inputs of a neuron).
gain: 1.0
theta_plus: 0.2
tau_theta: 1000.0
