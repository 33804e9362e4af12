# @package _global_
defaults:
  - override /data: timit
  - override /study: grid

name: timit_phones
title: "Phones with a tenth of the labels (2009, Table 2 and Figure 1)"

model:
  rows_per_component: 25

study:
  vary: model
  # The paper's three sizes, two that suit supervised training, and a better kind of model.
  values:
    - {rows_per_component: 15}
    - {rows_per_component: 20}
    - {rows_per_component: 25}
    - {rows_per_component: 50}
    - {rows_per_component: null, components: 1}
    - {rows_per_component: null, components: 1, covariance: full, shrinkage: 60}
  alphas: [0, 0.01, 0.03, 0.1, 0.3]
  against: [mle, mmi]
  systems:
    mle: {}
    mmi: {}
    i_smoothing:
      tau: [25, 100]
    smoothed_hybrid:
      name: hybrid
      alpha: [0.01, 0.03]
      tau: [25, 100]
