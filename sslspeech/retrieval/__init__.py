"""Searching speech in a language that the model has never heard."""
