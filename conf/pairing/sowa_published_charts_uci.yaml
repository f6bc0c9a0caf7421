# @package _global_
defaults: [sowa_published_charts]
