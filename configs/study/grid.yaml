# Every system, with `vary` at each of `values`.
name: grid
vary: model.components
values: [3]
alphas: [0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2]
against: []  # The systems that the others are tested against.
systems:
  hybrid:
    alpha: ${study.alphas}
  generative:
    alpha: ${study.alphas}
