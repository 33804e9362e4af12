# @package _global_
defaults:
  - override /data: timit
  - override /study: grid

name: timit_unlabeled_size
title: "Amount of unlabeled data (2009, Figure 2)"

data:
  labeled: 0.04
  unlabeled: 0.8

model:
  rows_per_component: 25

study:
  vary: data.unlabeled
  values: [0.1, 0.2, 0.4, 0.8]
  alphas: [0, 0.01, 0.03, 0.1, 0.3]
