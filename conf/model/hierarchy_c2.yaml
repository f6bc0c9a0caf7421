# S1 to C2 (Masquelier and Thorpe).
_target_: snnlab.models.LatencyHierarchy
filters:
  _target_: snnlab.nn.Gabor
  size: 5
  orientations: 4
  wavelength: 5.0
  sigma: 2.0
  aspect: 0.3
scales: [1.0, 0.71, 0.5, 0.35, 0.25]
cutoff: 0.05
local_contrast: 0
steps: null  # exact times
layers:
  c1:
    _target_: snnlab.nn.FirstSpikePool
    size: 7
    stride: 6
    inhibition: [0.15, 0.125, 0.1, 0.075, 0.05]
    compete: true
  s2:
    out_channels: 200
    kernel_size: 7
    threshold: 12.0
    stride: 1
    padding: 3
    winners: 5
    radius: 2
    rate: 0.015625
    max_rate: 0.25
    doubling: 400
    depression: 0.75
    weights: [0.8, 0.05]
grid: 1
penalty: 3.0e-7
passes: 6
