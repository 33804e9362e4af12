"""What all regimes share: the base modules, trainers, processes, checkpoints and the run folder."""
