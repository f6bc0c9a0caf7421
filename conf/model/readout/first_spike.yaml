_target_: snnlab.nn.FirstSpike
