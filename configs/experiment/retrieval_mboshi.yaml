# @package _global_
defaults:
  - retrieval_czech
  - _self_

name: retrieval_mboshi
title: Searching Mboshi, knowing English, Spanish and Russian

data:
  target: mboshi
  language: mdw
  spellings:
    mdw: {ω: ɔ, ώ: ɔ, ε: ɛ, έ: ɛ, y: j, gh: ɣ, bh: β, ng: ŋg, ny: ɲ}
study:
  searched: 1600  # Fewer hold too few repeated long words for the queries.
