# The 2008 paper's systems.
name: grid
vary: data.labeled
values: [0.1]
alphas: [0.01, 0.02, 0.05, 0.1, 0.3]
against: [i_smoothing]
systems:
  mle: {}
  mmi: {}
  i_smoothing:
    tau: [10, 20, 50, 100]
  h_criterion:
    h: [0.7, 0.9]
  hybrid:
    alpha: ${study.alphas}
  transductive:
    name: hybrid
    alpha: ${study.alphas}
    transductive: true
