# The deeper form, for MNIST (Kheradpisheh and others).
_target_: snnlab.models.LatencyHierarchy
filters:
  _target_: snnlab.nn.DifferenceOfGaussians
  size: 7
  sigmas: [1.0, 2.0]
scales: [1.0]
cutoff: 0.04
local_contrast: 8
steps: 15
layers:
  conv1:
    out_channels: 32
    kernel_size: 5
    threshold: 10.0
    stride: 1
    padding: 2
    inhibit: true
    winners: 5
    radius: 2
    rate: 0.004
    max_rate: 0.15
    doubling: 2500
    depression: 0.75
    weights: [0.8, 0.05]
  pool1:
    _target_: snnlab.nn.FirstSpikePool
    size: 2
    stride: 2
    inhibition: []
    compete: false
  conv2:
    out_channels: 150
    kernel_size: 2
    threshold: 1.0
    stride: 1
    padding: 1
    winners: 8
    radius: 1
    rate: 0.004
    max_rate: 0.15
    doubling: 4000
    depression: 0.75
    weights: [0.8, 0.05]
grid: 7  # 1 is global pooling
penalty: 3.0e-7
passes: 6
