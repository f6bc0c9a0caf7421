_target_: snntorch.Synaptic
_partial_: true
alpha: 0.5
beta: 0.9
threshold: 1.0
