# @package _global_
defaults:
  - override /data: waveform_uci
  - override /model: auto

name: waveform_best
title: "Waveform: every setting chosen on the 420 labels"

objective:
  tau: auto
