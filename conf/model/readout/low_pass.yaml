_target_: snnlab.nn.LowPass
tau: 100.0
dt: ${model.dt}
