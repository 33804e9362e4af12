# @package _global_
defaults:
  - topics
  - _self_
  - override /data: an4
  - override /study: topic_benchmarks

name: an4_topics
title: Topics from units, from true phones and from supervised tokenizers (Table 3 and Figure 3)
