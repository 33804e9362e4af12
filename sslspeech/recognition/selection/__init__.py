"""Ranking machine transcripts as training data (Varadarajan, Yu, Deng and Acero).

Read `hypotheses.py`, `collective.py` and `selector.py`. `to_transcribe.py` picks speech for a
person instead.

Section 2.1's confusion pairs are `Hypothesis.of`. Equation 1 is `_spread` in `collective.py`,
equation 2 is `entropy` in `fsa/lattice/kernels.py`, and equation 3 with steps 3 to 5 is `_pick`.

Where the code departs from the paper:
- A word of the best path counts as confused with each other word that covers `selection.overlap` of
  their joint span. Their probabilities are posteriors without the language model, normalized within
  the pair and rounded to whole percents from 1 to 99.
- An entropy stays between zero and the log of its lattice's number of paths. Below 0.001 it counts
  as zero.
- Ties go to the utterance with the larger first gain.
- An utterance whose first gain is negative is never picked, and its entropy leaves the sum.
  Otherwise its own entropy would come to outweigh that of its rivals once they were picked, and
  even the third utterance of the paper's example would be selected. `selection.veto=false` turns
  this rule off.
- At the paper's α = 1, a few picks use up all the entropy, and the rest are made at zero gain. So
  by default α is scaled such that α · S sums to 1 over all the utterances for an average lattice.
  Above 50,000 confusions the picks are then made in 20 stages, between which the entropies are
  brought up to date, and the time is nearly linear. Otherwise it is at worst quadratic.
"""
