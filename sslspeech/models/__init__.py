"""Differentiable models and the file that stores them."""
