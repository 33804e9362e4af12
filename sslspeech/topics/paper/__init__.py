"""The experiment that reproduces the paper's table of systems."""
