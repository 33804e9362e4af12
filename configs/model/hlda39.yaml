# The selection paper's front end: 13 MFCCs and three derivatives, reduced from 52 to 39 by HLDA.
defaults:
  - hmm
  - _self_

stages: [mono, tri, lda]
deltas: 3
projection: hlda
splice: null
dimension: 39
mllt: false
