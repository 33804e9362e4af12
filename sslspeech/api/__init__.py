"""Trained models as users hold them."""
