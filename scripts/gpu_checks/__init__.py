"""The parts of `gpu_report.py`, each of which gives rows of its table."""
