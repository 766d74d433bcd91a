defaults:
  - gp
  - override /learner@_global_.model.learner: krr
