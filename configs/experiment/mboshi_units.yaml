# @package _global_
defaults:
  - units
  - _self_

name: mboshi_units
title: Monophone units of Mboshi, against its forced alignments  # Too rough to rank systems by.

data:
  name: mboshi
model:
  context: 1
