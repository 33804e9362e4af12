# @package _global_
defaults:
  - recognize
  - _self_

name: synthetic
title: A small recognizer of synthetic speech

data:
  test: 0.15
model:
  stages: [mono, tri]
trainer:
  max_epochs: 10
