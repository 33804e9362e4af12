# @package _global_
defaults:
  - units
  - _self_

name: accommodate
title: A multilingual model, accommodated to untranscribed speech
start: ???

model:
  states: 3
units:
  iterations: 3
  added: 6
