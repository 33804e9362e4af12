# The built-in generator: synthetic, and drawn anew for each seed.
defaults:
  - own
  - _self_

name: waveform
rows: 5000
labeled: 420
unlabeled: 4200
folds: 5
