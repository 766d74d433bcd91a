# @package _global_
logger: null  # the run folder holds everything
