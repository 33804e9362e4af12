"""The experiments that reproduce the two papers' tables."""
