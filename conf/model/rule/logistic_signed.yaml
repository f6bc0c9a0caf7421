defaults: [logistic, _self_]

eta: 0.001
tau_pre: 1.5
w_min: -1.0
