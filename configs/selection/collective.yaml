# collective, confidence, posterior, entropy, random, all, weighted or none.
method: auto  # That is all, or collective if you set share or one of the last four keys.
share: auto  # Of the untranscribed utterances; auto is collective selection's cutoff.
rounds: auto  # From 2 for three hours or more, to 5 for up to 45 minutes.
guide: true  # Keep the teacher from deleting, and give it bigrams where the model has unigrams.
unit: auto  # Of the lattices: words or phones; auto is data.unit.
retrain: true  # Grow the model to fit the selected speech. False keeps its trees and sizes.

alpha: auto  # The selection paper's α, not objective.alpha; auto scales it to the corpus.
beta: 1
overlap: 0.5
veto: true
