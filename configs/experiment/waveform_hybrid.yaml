# @package _global_
name: waveform_hybrid
title: "Waveform: labeled and unlabeled rows together"

study:
  alphas: [0.01, 0.05, 0.2, 0.5, 2]
