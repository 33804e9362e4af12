# Everything is chosen on held-out labeled rows.
defaults:
  - gmm
  - _self_

covariance: auto
components: auto
shrinkage: auto
rank: auto
