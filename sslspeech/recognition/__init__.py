"""The GMM-HMM recognizer, trained in the stages of a Kaldi recipe.

Read `stages.py` and `regimes/likelihood.py` for training, `decoder.py` for decoding, and then
`model.py` and `experiment.py`. `regimes/sequence.py` maximizes the other objectives on lattices.
"""
