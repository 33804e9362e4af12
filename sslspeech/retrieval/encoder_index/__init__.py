"""Search by spoken example that needs no training: DTW on a pretrained encoder's frames.

Read `embedding.py` for the frames, `shards.py` and `windows.py` for the search, then `model.py`.
"""
