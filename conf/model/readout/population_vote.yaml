_target_: snnlab.nn.PopulationVote
size: 5
