"""Choosing which machine transcripts to train on."""
