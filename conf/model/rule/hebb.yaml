_target_: snnlab.plasticity.Hebb
eta: 0.0001
form: plain  # or covariance, bcm
w_min: 0.0
w_max: 1.0
