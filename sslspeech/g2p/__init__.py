"""Grapheme-to-phoneme conversion by a joint-sequence model (Bisani and Ney, 2008).

Read `graphones.py`, `model.py`, and then `guessing.py`.
"""
