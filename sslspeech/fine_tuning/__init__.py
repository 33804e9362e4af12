"""Training a pretrained encoder by gradient, through the HMM.

Read `tunable.py`, `batches.py`, `losses.py`, `regime.py`, `recipe.py` and `experiment.py`.
"""
