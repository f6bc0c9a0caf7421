_target_: snnlab.nn.Rank
modulation: 0.7
