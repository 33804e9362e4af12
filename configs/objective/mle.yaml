name: mle
alpha: 0
