# @package _global_
# A small network on scikit-learn's 8 x 8 digits, with no download (the default).
data:
  batch_size: 32
trainer:
  max_epochs: 30
