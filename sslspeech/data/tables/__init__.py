"""Tables of features and labels. Start at `reader.py`."""
