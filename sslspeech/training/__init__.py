"""One Lightning module per training regime."""

from sslspeech.training.startup import import_torchmetrics

import_torchmetrics()
