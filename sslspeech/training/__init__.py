"""What all regimes share: the base modules, trainers, processes, checkpoints and the run folder."""

from sslspeech.training.startup import import_torchmetrics

import_torchmetrics()
