# @package _global_
defaults:
  - override /data: waveform_uci
  - override /study: grid

name: waveform_table1
title: "Model size (2009, Table 1 and Figure 1)"

data:
  folds: 20  # The paper's five leave standard errors of up to 0.7 points.

study:
  vary: model.components
  values: [2, 3, 4, 5, 6]
