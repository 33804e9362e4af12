"""One recognizer of subwords from the phones of several languages.

1. Small mixtures align the speech, which gives each phone of each language an HMM of single
   Gaussians. Rare phones train one model of unknown sounds.
2. The phones are merged into subwords. `subwords.merge=sound` is the paper's way: affinity
   propagation clusters them by their symmetrized KL divergence (equations 1 to 3, in
   `phone_clusters.py`). The default merges phones with the same IPA symbol, which serves IPA
   queries best.
3. Tree-tied triphones of the subwords are trained.
4. The language model is a unigram of the commonest triphones and of lone phones, scaled so that a
   phone costs as much on average as if it had one entry.

Unlike in the paper, there is an LDA stage, and `subwords.augment` adds a copy of each utterance in
another voice and room. Silence has three states, because with one, phones take up the noise in
pauses. Features are normalized by the mean of the speech around each frame, so that a word sounds
the same alone as in its recording.
"""
