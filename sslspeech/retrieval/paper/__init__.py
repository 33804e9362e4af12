"""The experiment that reproduces the paper's Tables 3 and 4, and its baseline."""
