merge: ipa  # Merge equal symbols; sound clusters phones by their models' divergence.
clusters: auto  # For sound: as many as the richest language has phones.
triphones: 1000  # In the unigram language model. 0 uses a bigram of subwords instead.
augment: true  # Also train on a copy of the speech in other voices and rooms.
