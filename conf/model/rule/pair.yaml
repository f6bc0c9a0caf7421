_target_: snnlab.plasticity.Pair
a_plus: 0.01
a_minus: 0.0001
bounds: hard  # or soft
nearest: false
tau_post: 20.0
tau_pre: 20.0
w_min: 0.0
w_max: 1.0
