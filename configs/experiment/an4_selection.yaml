# @package _global_
defaults:
  - self_train
  - _self_
  - override /data: an4

name: an4_selection
title: AN4, with a tenth of the speakers transcribed

data:
  labeled: 0.11
  folds: 3
model:
  stages: [mono, tri, lda]  # As in the paper, nothing adapts to speakers.
study:
  methods: [collective, confidence, entropy, random, all, weighted]
  shares: [0.1, 0.3, 0.6]
  sizes: [0.25, 0.5, 2]
  systems:
    i_smoothing: {method: none, objective: {name: i_smoothing, tau: auto}}
    generative: {method: all, objective: {name: generative, alpha: auto}}
    hybrid: {method: all, objective: {name: hybrid, alpha: auto, tau: 100}}
