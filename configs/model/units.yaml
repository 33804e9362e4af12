defaults:
  - hmm
  - _self_

stages: [mono, lda, sat]  # Here: what the first, the second and later iterations bring in.
states: 5
context: 5  # 1 keeps the iterations' monophones; 3 leaves out the rescoring.
tying: sctm  # Of the models with context. The iterations' are stm.
size: 0.15
projection: hlda
