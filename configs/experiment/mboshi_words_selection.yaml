# @package _global_
defaults:
  - mboshi_selection
  - _self_
  - override /features: whisper

name: mboshi_words_selection
title: Mboshi words, with an n-gram model of other sentences

# As in the selection paper: a large vocabulary, a weak start, and seven times as much
# untranscribed speech as transcribed.
data:
  unit: words
  text_only: 0.7
  labeled: 0.125
decoding:
  vocabulary: closed
model:
  network: false
selection:
  method: all
  rounds: 1
  guide: false
objective:
  alpha: 1
study:
  methods: [collective, posterior, confidence, random, all]
  shares: [0.3, 0.6]
  systems:
    i_smoothing: null
    hybrid: null
    generative: null
