_target_: snnlab.nn.Count
