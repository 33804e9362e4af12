# @package _global_
defaults:
  - recognize
  - /units: default
  - _self_
  - override /model: units
  - override /study: units

name: units
title: Self-organizing units
start: null  # A saved recognizer, whose phones replace the segmental model's labels.

data:
  unlabeled: null  # Further audio.
features:
  cmvn: speech
  vtln: true
  group_seconds: 60
decoding:
  lm_weight: 16
  word_bonus: auto  # Here: steered so that units last a little longer than segments.
  beam: 10
  lattice_beam: 5
trainer:
  max_epochs: 8
