"""Alignment with no trained model: what synthetic speech teaches is adapted to the user's corpus.

`synthesis.py` has espeak-ng say made-up words, and `distortion.py` makes them sound recorded.
`network.py` learns their phones. `symbols.py` maps a user's phones to those by their distinctive
features (Zhuang and others), and `aligner.py` adapts to the corpus and aligns it.
"""
