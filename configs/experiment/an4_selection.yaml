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
trainer:
  max_epochs: 10
study:
  methods: [collective, confidence, posterior, entropy, random, all, weighted]
  shares: [0.2, 0.6]
  sizes: [0.5, 2]
  systems:
    i_smoothing: {method: none, objective: {name: i_smoothing, tau: auto}}
    hybrid: {method: all, objective: {name: hybrid, alpha: 0.3, tau: 100}}
    generative: {method: collective, objective: {name: generative, alpha: 1}}
    incremental: {method: collective, rounds: 2, objective: {name: mle}}
