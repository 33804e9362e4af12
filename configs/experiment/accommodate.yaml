# @package _global_
defaults:
  - recognize
  - _self_
  - override /study: accommodation

name: accommodate
title: A multilingual model, accommodated to untranscribed speech
start: ???

data:
  unlabeled: null  # Further audio.
trainer:
  max_epochs: 2  # Of each round.
