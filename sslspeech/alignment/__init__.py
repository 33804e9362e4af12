"""Forced alignment: the times of a transcript's words and phones.

`forced.py` has the steps in order. `matching.py` finds the words that are spoken, with `chain.py`
and `gap_search.py`; `long_recordings.py` cuts between them; `boundaries.py` refines the times; and
`output.py` writes `tiers.py`'s tiers. `rough_model.py`, its `banded_posteriors.py` and
`corrected.py` serve training. `job.py` reads and writes around them. The model is a recognizer,
or the aligner in `auto/`, which needs no training by the user.

1. A Viterbi search along the transcript finds the words that are spoken. Its rival is a mixture of
   all the model's states, which stands for unknown speech.
2. Those words are cut at pauses into pieces. Each is aligned with any speaker adaptation, and again
   with wider beams if that fails.
3. The boundaries are refined. An encoder's frames are too coarse for that, so such a model carries
   a small one of cepstra. Models of the first release leave this step out.
"""
