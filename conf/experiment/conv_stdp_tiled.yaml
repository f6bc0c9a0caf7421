# @package _global_
# conv_stdp with kernels of 14 x 14 at the four places that cover the image.
defaults: [conv_stdp, _self_]

model:
  kernel_size: 14
  stride: 14
  max_rate: 77.0
  weight_sum: 355.0  # a kernel meets all of a digit's ink on a quarter of the synapses
  gain: 0.05
  rule:
    eta: 0.038
    target: 0.024
    tau_pre: 7.5
    mu: 0.55
    nearest: false
  excitatory:
    tau_exc: 2.8  # longer than one round of the places, so that a spike may come at any of them
    theta_plus: 0.04
