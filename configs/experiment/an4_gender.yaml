# @package _global_
defaults:
  - self_train
  - _self_
  - override /data: an4

name: an4_gender
title: AN4, with one gender transcribed and the other not

data:
  labeled_gender: [m, f]
  development: 0.15
  folds: 3
model:
  stages: [mono, tri, lda]  # Speaker adaptation would hide the mismatch.
  perturb: false
  network: false
trainer:
  max_epochs: 8
selection:
  method: collective
  rounds: 1
  guide: false
study:
  methods: []
  sizes: []
  start_epochs: 12
  systems:
    i_smoothing: {method: none, objective: {name: i_smoothing, tau: auto}}
    hybrid: {method: all, retrain: false, objective: {name: hybrid, alpha: auto, tau: 100}}
    alpha_0: {method: all, retrain: false, objective: {name: hybrid, alpha: 0, tau: 100}}
