_target_: snnlab.plasticity.Exponential
eta: 0.01
target: 0.4
beta: 0.2
nearest: false
tau_pre: 20.0
w_min: 0.0
w_max: 1.0
