# @package _global_
# Sound needs more steps than a still image.
model:
  steps: 50
