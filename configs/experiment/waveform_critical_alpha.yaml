# @package _global_
defaults:
  - override /data: waveform_uci
  - override /study: critical_alpha

name: waveform_critical_alpha
title: "Waveform: the critical α (2009, Table 3)"

data:
  labeled: 0.1
  unlabeled: 0.8
