"""Semi-supervised GMM classifiers (Huang and Hasegawa-Johnson, 2008 and 2009).

The objectives and their updates are shared with the recognizer, in `estimation/objectives.py` and
`estimation/updates.py`. Here, read `regimes/`, then `tuning.py`, `experiment.py` and `model.py`.
"""
