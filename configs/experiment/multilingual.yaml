# @package _global_
defaults:
  - recognize
  - /subwords: default
  - _self_
  - override /features: plp
  - override /study: multilingual

name: multilingual
title: Language-independent subwords

data:
  unit: phones
  # By language, as espeak-ng names it: a corpus or a list of them. Null takes each entry of the
  # folder data.path as a language, or else three synthetic ones.
  corpora: null
  lexicons: null  # By language: a lexicon in IPA, in place of espeak-ng.
  spellings: null  # By language: the letters that differ from IPA, such as {y: j}.
features:
  hop: 0.01
  cmvn: sliding
  dereverb: 0.6
model:
  stages: [mono, tri, lda]  # Leave out lda for the 39 PLP features of the paper.
  silence_states: 3  # With the paper's 1, phones take up the noise in pauses.
  places: false
  size: 0.5
decoding:
  lm_weight: 4
  word_bonus: 0
  beam: 10
  lattice_beam: 5
trainer:
  max_epochs: 12
