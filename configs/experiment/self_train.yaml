# @package _global_
defaults:
  - recognize
  - /selection: collective
  - _self_
  - override /study: self_training

name: self_train
title: Recognizer, improved on untranscribed speech
start: null  # A saved recognizer to adapt, in place of training one.

data:
  unlabeled: null  # A further corpus, whose transcripts are ignored.
  # Hiding transcripts, to measure what the untranscribed speech brings.
  labeled: null  # The share that keeps them. The synthetic corpus keeps a quarter.
  labeled_gender: null
  folds: 1
trainer:
  max_epochs: 12
