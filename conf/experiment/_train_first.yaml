# @package _global_
# Stages run in the order in which they are merged. This one takes the top-level task and trainer.
stages:
  ann: {}
