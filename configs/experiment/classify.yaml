# @package _global_
defaults:
  - override /data: own
  - override /model: auto

name: classify
title: Classifier

objective:
  tau: auto
