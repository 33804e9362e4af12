"""Readers and writers, with a module for each format or family of formats."""
