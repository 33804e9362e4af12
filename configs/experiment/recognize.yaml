# @package _global_
defaults:
  - /decoding: default
  - override /data: speech
  - override /features: mfcc
  - override /model: hmm
  - override /objective: mle
  - override /study: recognition

name: recognize
title: Recognizer
