"""Choosing machine transcripts to train on (Varadarajan, Yu, Deng and Acero).

Read `hypotheses.py`, `collective.py` and `selection.py`, then `regime.py`, `study.py` and
`experiment.py`. The model is a recognizer. `to_transcribe.py` picks speech for a person instead.
"""
