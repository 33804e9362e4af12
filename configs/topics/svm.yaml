counts: lattice  # Or best: those of the best path.
unit: phones  # The tokenizer's units or phones; words are its pseudo-words or words.
longest: 6  # N-grams past trigrams are grown from the highest-weighted.
idf: threshold  # Or soft.
threshold: 0.1
c: 1
self_training: false  # Learn from unlabeled documents too, which must be of the same topics.
keywords: 10  # Per topic.
