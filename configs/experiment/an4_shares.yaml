# @package _global_
defaults:
  - an4_selection
  - _self_

name: an4_shares
title: Accuracy against the share of machine transcripts selected (Figure 1)

model:
  network: false
  perturb: false
selection:
  method: all
  rounds: 1
  guide: false
objective:
  alpha: 1
study:
  methods: [collective, posterior, all]
  shares: [0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95]
  second_iteration: true
  systems:
    i_smoothing: null
    hybrid: null
    generative: null
    incremental: null
