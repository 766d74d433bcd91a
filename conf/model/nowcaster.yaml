# @package _global_
defaults:
  - /encoder@model.infrared: infrared
  - /encoder@model.sky: sky
  - _self_

model:
  _target_: solarnets.models.nowcaster.NowcasterModel
  sky:
    methods: [dense_lucas_kanade]
    choose: false
  images: true  # false leaves every source but the measurements out
  network: true  # false leaves a network of sensors out
  width: 128
  depth: 3
  dropout: 0.1
  source_dropout: 0.15  # the chance that training hides a source
  half_trust: 50  # hours of training data at which half of the network's change to the mean is taken
  end_to_end: false  # whether the loss also trains the mask's threshold, the camera's orientation, the flow and the streamline
  end_to_end_rounds: 2  # the features are computed again after each
  end_to_end_steps: 40  # in a round; each takes a stretch of 32 training frames
  batch_size: 256
  largest_batch: 1024  # in a long record, a batch grows to a hundredth of the training rows, but not beyond this
  min_batches: 0  # in an epoch; repeating a short record makes the intervals too narrow
  learning_rate: 0.002
  weight_decay: 0.1
  patience: null  # epochs without gain after which to stop

trainer:
  max_epochs: 8
