"""Forced alignment: the times of a transcript's words and phones.

`forced.py` has the steps in order. `matching.py` finds the words that are spoken, with `chain.py`
and `gap_search.py`; `long_recordings.py` cuts between them; `boundaries.py` refines the times; and
`output.py` writes `tiers.py`'s tiers. `rough_model.py`, its `banded_posteriors.py` and
`corrected.py` serve training. `job.py` reads and writes around them. The model is a recognizer,
or the aligner in `auto/`, which needs no training by the user.
"""
