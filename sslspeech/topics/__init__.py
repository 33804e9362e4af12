"""Topics and keywords from n-grams of units (Siu, Gish and others).

Read `ngram_counts.py`, `svm.py` and `keywords.py`, then `model.py` and `experiment.py`.

`svm.py` is the paper's section 3.3, and `keywords.py` its section 5. Where they depart from it:
- A feature is the square root of a count times its IDF, and each document's vector has unit length.
  An n-gram must occur in two documents to be used.
- Beyond trigrams, each topic's highest-weighted n-grams are extended by a unit on either side, and
  the SVMs are trained again.
- Keywords have three units or more. They are ranked by their SVM weight times the squared share of
  their occurrences that are in the topic, because the weight alone favours runs that several topics
  share.
"""
