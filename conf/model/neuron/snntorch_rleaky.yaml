_target_: snntorch.RLeaky
_partial_: true
beta: 0.9
threshold: 1.0
