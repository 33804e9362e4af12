stages: [mono, tri, lda, sat]
training: viterbi  # Or baum_welch.

states: 3  # Per phone: 1, 3 or 5.
silence_states: 5
context: 3  # 5 adds a stage whose model rescores lattices.
questions: null  # A file with a set of phones per line; by default, clustered from the data.
places: true  # Trees may ask about a phone's place in its word.

tying: untied  # Or stm, or sctm.
tied_states: auto
gaussians: auto
codebooks: auto  # For sctm.
size: 1  # Scales the sizes that are auto.
shrinkage: 10
variance_floor: 0.01

deltas: 2  # Until the lda stage.
projection: lda  # Or hlda.
splice: 4  # Frames on each side. Null projects the frame and its deltas instead.
dimension: 40
mllt: true

# Two further stages, for recognize and self_train.
perturb: false  # Train again, with a copy of the transcribed speech in other voices. Cepstra only.
network: false  # Train a small neural network that scores the states beside the Gaussians.
scorer:  # That network, and the weights of it and of the Gaussians in a search.
  offsets: [-8, -4, 0, 4, 8]
  hidden: [384, 384]
  dropout: 0.1
  network_weight: 1.5
  gaussian_weight: 0.4
