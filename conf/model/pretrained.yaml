# @package _global_
model:
  _target_: solarnets.models.any_site.PretrainedModel
  weights: pretrained  # or the weights.pt of a run with experiment=fleet
