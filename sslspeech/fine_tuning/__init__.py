"""Training a pretrained encoder by gradient, through the HMM.

Read `settings.py`, `tunable.py`, `batches.py`, `losses.py`, `regime.py` and `experiment.py`.
"""
