"""Searching speech in an unknown language (Zhuang, Huang and Hasegawa-Johnson, 2009).

`multilingual/` trains the recognizer. Read `shards.py` for the index, `queries.py` and `search.py`
for the search, and then `model.py`. `encoder_index/` is the index that needs no recognizer.

A recognizer of other languages makes many mistakes in a new one, but tends to make the same ones on
the same word. So recordings and queries are both lattices. A search takes three steps:
1. The query's factors are looked up in a table of their expected counts (section 3.1, `shards.py`),
   and its frames are matched against a coarse sketch of all the audio. The best pieces become the
   candidates.
2. The query's automaton (section 3.2, `queries.py`) is composed with each candidate's lattice. That
   gives its exact expected count, and the times of its best match.
3. The query's frames are matched by DTW against each candidate's. For an IPA query, they are
   sampled from the model's states.

Equation 4 is `similarity` in `data/ipa.py`, and equation 5 `average_precision` in
`evaluation/detection.py`. The default allows edits and compares the sound, which the paper does
not, because exact matches of tokens miss most of a word's occurrences.

Adding audio changes no earlier score, which is why a search takes no feedback from its best hits.
"""
