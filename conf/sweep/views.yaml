# @package _global_
# The ablations of the thesis's Tables 3.7 and 3.10. Use with experiment=multiview_cnn.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.fusion: single,average,mean,max
      model.sun_channel: true,false
