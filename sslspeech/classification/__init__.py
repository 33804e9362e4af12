"""Semi-supervised GMM classifiers (Huang and Hasegawa-Johnson, 2008 and 2009).

The objectives and their updates are shared with the recognizer, in `estimation/objectives.py` and
`estimation/updates.py`. Here, read `regimes/`, then `tuning.py`, `experiment.py` and `model.py`.

Where the equations are, by their numbers in the 2009 paper, and in brackets the 2008 one:
- 1 to 5 and 12 (1, 12 to 15), the objectives: `Objective.combine` and `Objective.of_rows`.
- 6 to 8 (2, 3, 16 to 18), the EBW update: `updates.extended_baum_welch`.
- 9 (4), the occupancies: `accumulate` in `estimation/accumulation.py`.
- 10 and 11 (5, 6), the mixture weights: `updates.ebw_weights`.
- 13 and 14, the EM update: `updates.maximize`.
- (7 to 11), I-smoothing: `Objective.smoothing`.

Where the code departs from the papers:
- Equations 17 and 18 of 2008 print means where weighted sums are meant. The code follows 2009.
- The constant D extends exactly to full covariances. Tied Gaussians share out what the common
  covariance needs.
- Mixture weights are updated with C = 1.
- A step that lowers the objective is undone. D then doubles, and the mixture weights are held
  still, because their update is only approximate. Gradient training halves its learning rate
  instead.
- Shrinkage and rank are not in the papers.

Training starts from the maximum-likelihood model of the labeled rows. The class priors are the
classes' shares of those rows, and stay fixed.
"""
