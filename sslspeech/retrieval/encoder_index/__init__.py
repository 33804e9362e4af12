"""Search by spoken example that needs no training: DTW on a pretrained encoder's frames.

Read `embedding.py` for the frames, `shards.py` and `windows.py` for the search, then `model.py`.

Short windows of the frames are kept in inverted files of faiss. The query's windows vote for the
places where their nearest neighbours lie, and only the best places are matched exactly. One
inverted file covers many shards, and the newest are merged until each is over twice the size of the
next. The newest few minutes may have none, and are scanned whole.

A shard has its frames in a `.npy` file and their sources in a `.json` file. Frames and inverted
files are memory-mapped, so their sizes are checked but not their content.
"""
