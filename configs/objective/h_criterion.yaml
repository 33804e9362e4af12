name: h_criterion
alpha: 0
h: auto
