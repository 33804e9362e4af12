# @package _global_
defaults:
  - override /data: timit
  - override /study: critical_alpha

name: timit_critical_alpha
title: "The critical α (2009, Table 3 and Figure 3)"

data:
  labeled: 0.1
  unlabeled: 0.8

model:
  rows_per_component: 25
