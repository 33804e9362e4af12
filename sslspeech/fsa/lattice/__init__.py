"""Lattices, and what is computed on them. Start at `word_lattice.py`."""
