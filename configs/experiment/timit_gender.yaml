# @package _global_
defaults:
  - timit_dt
  - _self_

name: timit_gender
title: "TIMIT [d] against [t], labeled in one gender and tested on the other (2008, Table 4)"

data:
  labeled: 1.0
  labeled_gender: m

study:
  vary: data.labeled_gender
  values: [m, f]
