# @package _global_
defaults:
  - units
  - _self_

name: timit_units
title: Units of TIMIT, against its 61 phones

data:
  name: timit
