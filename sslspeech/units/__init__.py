"""Self-organizing units from audio alone (Siu, Gish and others).

Read `segmenter.py`, `trajectories.py` and `segmental.py` for the first labels, then `regime.py`
for the iterations, and `experiment.py`. The model is a recognizer.
"""
