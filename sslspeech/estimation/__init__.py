"""Statistics, objectives and updates, as plain tensor functions."""
