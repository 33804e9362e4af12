"""Taking the fine-tuned encoder out of a recognizer's folder, to use its layers as features."""

import json
from pathlib import Path

from sslspeech.errors import InputError
from sslspeech.features.encoders.encoder import Encoder


def read_tuned_encoder(folder: Path) -> Encoder | None:
    """Return the encoder of a model folder or a run folder; None if the folder is neither."""
    descriptions = (x / "model.json" for x in (folder / "model", folder))
    if not (description := next((path for path in descriptions if path.is_file()), None)):
        return None
    try:
        scorer = json.loads(description.read_bytes())["settings"]["acoustic"]["scorer"]
        front_end = scorer["encoder"]["front_end"]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{folder} holds no encoder that +experiment=fine_tune tuned") from None
    weights = description.with_name(Path(front_end["weights"]).name)
    encoder = Encoder(**front_end["encoder"], weights=weights.read_bytes())
    if encoder.file_name != weights.name:  # The name is a checksum.
        raise InputError(f"{weights} is damaged")
    return encoder
