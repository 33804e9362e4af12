# @package _global_
defaults:
  - override /data: timit
  - override /study: smoothing

name: timit_dt
title: "TIMIT [d] against [t] (2008, Table 2)"

data:
  classes: [d, t]
  labeled: 0.3

model:
  components: 2

study:
  vary: data.labeled
  values: [0.15, 0.2, 0.3, 1.0]
