# @package _global_
defaults:
  - recognize
  - _self_
  - override /data: an4

name: an4
title: AN4, with its own lexicon and unigram language model
