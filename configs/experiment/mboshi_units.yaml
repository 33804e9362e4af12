# @package _global_
defaults:
  - units
  - _self_

name: mboshi_units
title: Monophone units of Mboshi, whose phone times are too rough to score them

data:
  name: mboshi
model:
  context: 1
