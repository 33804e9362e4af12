# @package _global_
defaults:
  - multilingual
  - _self_
  - override /study: retrieval

name: retrieval_czech
title: Searching Czech, knowing English, Spanish and Russian
tokenizer: null  # A saved multilingual model, in place of training one.

data:
  corpora:
    en-us: [asterisk_en, timit, an4]
    es-419: asterisk_es
    ru: [asterisk_ru, festvox_ru]
  target: fillets_cs
  language: cs
subwords:
  merge: sound  # The paper's. The system named IPA has the default.
features:
  sample_rate: 8000  # That of the telephone prompts.
