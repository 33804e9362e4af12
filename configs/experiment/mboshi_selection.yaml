# @package _global_
defaults:
  - an4_selection
  - _self_
  - override /data: mboshi

name: mboshi_selection
title: Mboshi phones, with ten minutes transcribed

data:
  labeled: 0.045
  unit: phones
model:
  stages: [mono, tri, lda]  # With three speakers, adapting to them gains nothing.
decoding:
  beam: 9
  lattice_beam: 4
trainer:
  max_epochs: 8
study:
  shares: [0.4]
  systems:
    incremental: null  # The configured system has its own rounds.
