_target_: snnlab.tasks.ConversionTask
steps: 32
method: percentile  # or maximum, model, spiking
percentile: 99.9
per_channel: true
encoding: direct  # or poisson
trainable: false
samples: 1000  # that calibrate it
weights: null  # a file, if no stage before trains the ANN
