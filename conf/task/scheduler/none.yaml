# @package task
scheduler: null
