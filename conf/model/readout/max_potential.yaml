_target_: snnlab.nn.MaxPotential
