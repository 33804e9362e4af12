name: i_smoothing
alpha: 0
tau: auto
