# @package _global_
defaults:
  - recognize
  - _self_
  - override /data: killkan
  - override /features: whisper

name: killkan
title: Kichwa words

model:
  network: true
