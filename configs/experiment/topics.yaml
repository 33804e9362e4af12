# @package _global_
defaults:
  - units
  - /topics: svm
  - _self_
  - override /study: topics

name: topics
title: Topics and keywords
tokenizer: null  # A saved model of units or phones; without one, units are discovered here.
aligner: null  # A saved recognizer, to time the transcripts' words for the table of keywords.

data:
  labels: null  # A table `id,label`; without one, the corpus's own labels.
  folds: 5
