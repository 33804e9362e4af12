# @package _global_
defaults:
  - override /objective: boosted

name: boosted
title: Boosted MMI on Waveform (synthetic)
