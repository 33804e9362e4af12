# @package _global_
defaults:
  - override /data: waveform_uci
  - override /study: grid

name: waveform_unlabeled_size
title: "Amount of unlabeled data (2009, Figure 2)"

data:
  labeled: 0.04
  unlabeled: 0.8

study:
  vary: data.unlabeled
  values: [0.1, 0.2, 0.4, 0.8]
