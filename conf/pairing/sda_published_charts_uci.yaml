# @package _global_
defaults: [sda_published_charts]
