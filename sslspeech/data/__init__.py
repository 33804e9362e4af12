"""Corpora, audio, text and lexicons. `readers.py` recognizes a path and returns a `Corpus`."""
