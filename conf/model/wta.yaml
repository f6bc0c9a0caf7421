_target_: snnlab.models.WTAClusterer
size: 10
inhibition: windowed  # or adaptive
dt: 1.0
duration: 200.0
input_rate: 20.0
eta: 0.001
c: 20.0
start: [1.0, 2.0]  # the range of the first weights
learn_bias: false
prior_neurons: 0  # for each orientation
prior_rate: 50.0
prior_gain: 5.0
vote: mean
