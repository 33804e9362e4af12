method: collective  # Or confidence, entropy, random, all, weighted, none.
share: auto  # Of the untranscribed utterances; auto is collective selection's cutoff.
rounds: 3
unit: auto  # Of the lattices: words or phones; auto is data.unit.
retrain: true  # Grow the model to fit the selected speech. False keeps its trees and sizes.

alpha: 1  # The selection paper's α and β; this α is not objective.alpha.
beta: 1
overlap: 0.5
veto: true
