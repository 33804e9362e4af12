"""Discovering sound units, topics and keywords in untranscribed speech."""
