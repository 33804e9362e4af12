"""Corpora that have a name: public ones with their downloads, and synthetic ones."""
