count: 64  # One of them is the pause.
iterations: 5
segment_seconds: 0.08  # The segmenter's mean duration.
classes: 16  # Of units, for the trees to ask about.
pseudo_words: 300  # Merges of frequent neighbours.
