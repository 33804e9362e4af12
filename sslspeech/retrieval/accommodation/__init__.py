"""Fitting a multilingual recognizer to untranscribed speech of another language."""
