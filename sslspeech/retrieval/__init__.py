"""Searching speech in an unknown language (Zhuang, Huang and Hasegawa-Johnson, 2009).

`multilingual/` trains the recognizer. Read `shards.py` for the index, `queries.py` and `search.py`
for the search, and then `model.py`. `encoder_index/` is the index that needs no recognizer.
"""
