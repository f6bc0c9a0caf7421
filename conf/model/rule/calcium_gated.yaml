_target_: snnlab.plasticity.CalciumGated
up: 0.1
down: 0.1
gate: 0.8  # of the threshold
up_calcium: [3.0, 13.0]
down_calcium: [3.0, 4.0]
tau_calcium: 60.0
drift: 3.5  # a second
