# @package _global_
defaults:
  - recognize
  - /fine_tune: default
  - _self_
  - override /features: whisper_auto
  - override /objective: hybrid
  - override /study: fine_tuning

name: fine_tune
title: Recognizer with a fine-tuned encoder
start: null  # A saved recognizer, whose trees and alignments are used in place of training some.
teacher: null  # A saved recognizer, such as a larger one, that transcribes the untranscribed speech.

data:
  unlabeled: null  # A further corpus, whose transcripts are ignored.
  unlabeled_minutes: null  # Use only so many minutes of the untranscribed speech.
  labeled_gender: null  # For experiments: only f, or only m, keeps its transcripts.
  text_only: 0  # For experiments: this share of the training utterances serves only as data.text.
model:
  stages: [mono, tri, lda]
decoding:
  lm_order: auto
trainer:
  max_epochs: 5  # The steps are divided into these. Each ends with the development errors.
