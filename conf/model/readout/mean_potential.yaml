_target_: snnlab.nn.MeanPotential
