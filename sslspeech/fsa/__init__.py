"""Graphs, language models and lattices, and the engines that search them."""
