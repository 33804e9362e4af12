name: hybrid
alpha: auto  # Or a number, or a list to choose from.
tau: 0  # I-smoothing on top.
unlabeled_weights: false
transductive: false
