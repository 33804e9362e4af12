"""Choosing machine transcripts to train on (Varadarajan, Yu, Deng and Acero).

Read `hypotheses.py`, `collective.py` and `selection.py`, then `regime.py` and `experiment.py`.
The model is a recognizer.
"""
