"""Topics and keywords from n-grams of units (Siu, Gish and others).

Read `ngram_counts.py`, `svm.py` and `keywords.py`, then `model.py` and `experiment.py`.
"""
