_target_: snnlab.plasticity.Logistic
eta: 0.01
target: 0.4
nearest: true
tau_pre: 20.0
w_min: 0.0
w_max: 1.0
