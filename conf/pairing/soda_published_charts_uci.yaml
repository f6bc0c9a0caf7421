# @package _global_
defaults: [soda_published_charts]
