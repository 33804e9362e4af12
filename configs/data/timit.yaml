# Full TIMIT if it is there, else its free sample.
defaults:
  - own
  - _self_

name: timit
labeled: 0.1
folds: 5
