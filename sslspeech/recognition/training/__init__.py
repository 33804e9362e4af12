"""The one trainer of networks that score an HMM's states, from a small one to a whole encoder.

Read `batches.py`, then `regime.py` for the loss, `feeding.py` and `fitting.py`. The encoder's
network is in `tunable.py`, and its input in `encoder_batches.py`.
"""
