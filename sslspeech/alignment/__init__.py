"""Forced alignment: the times of a transcript's words and phones.

Read `forced.py`, then `long_recordings.py`. The model is a recognizer, which calls these.
"""
