# One system, beside its supervised start.
name: single
alphas: []  # With objective.alpha=auto: further values for the curve on the test rows.
