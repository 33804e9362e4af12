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
decoding:
  beam: 10
  lattice_beam: 5
study:
  shares: [0.1, 0.3]
