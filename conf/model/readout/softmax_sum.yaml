_target_: snnlab.nn.SoftmaxSum
