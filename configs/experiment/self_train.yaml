# @package _global_
defaults:
  - recognize
  - /selection: collective
  - _self_
  - override /objective: generative
  - override /study: self_training

name: self_train
title: Recognizer, improved on untranscribed speech
start: null  # A saved recognizer to adapt, in place of training one.

data:
  unlabeled: null  # A further corpus, whose transcripts are ignored.
  unlabeled_minutes: null  # Use only so many minutes of the untranscribed speech.
  labeled_gender: null  # For experiments: only f, or only m, keeps its transcripts.
  text_only: 0  # For experiments: this share of the training utterances serves only as data.text.
  folds: 1
model:
  perturb: true
  network: true
decoding:
  lm_order: auto
trainer:
  max_epochs: 12
