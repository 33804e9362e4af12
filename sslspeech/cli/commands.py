"""The commands that use a trained model. Results go to stdout, all else to stderr."""

import sys
from argparse import Namespace

from sslspeech.api.loading import load
from sslspeech.data.csv_output import format_csv


def classify(arguments: Namespace) -> None:
    """`sslspeech classify`."""
    names = ("encoding", "header", "decimal", "id_column", "tier", "channel")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    predictions = load(arguments.model).classify(arguments.input, **options)
    rows = ((name, label, f"{confidence:.4f}") for name, label, confidence in predictions)
    sys.stdout.write(format_csv(("id", "label", "confidence"), rows))
