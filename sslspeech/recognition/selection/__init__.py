"""Ranking machine transcripts as training data (Varadarajan, Yu, Deng and Acero).

Read `hypotheses.py`, `collective.py` and `selector.py`. `to_transcribe.py` picks speech for a
person instead.
"""
