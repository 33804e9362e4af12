# @package _global_
defaults:
  - recognize
  - _self_

name: timit_align
title: Forced alignment of TIMIT's phones, from a flat start

data:
  name: timit
  transcripts: phones
  development: 0.25
