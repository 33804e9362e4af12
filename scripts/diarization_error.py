"""The diarization error on a folder of recordings, each with its reference beside it as RTTM.

    python scripts/diarization_error.py FOLDER

The last line of output is JSON.
"""

import argparse
import json
from pathlib import Path

import sslspeech
from sslspeech.data.audio import is_audio
from sslspeech.data.earlier_turns import rttm_turns
from sslspeech.errors import plain_errors
from sslspeech.evaluation.diarization import as_one_speaker, count_speakers, error_rates


def measure(folder: Path) -> dict[str, object]:
    """Return the errors in percent, beside those of giving all that was found to one speaker."""
    recordings = sorted(filter(is_audio, folder.iterdir()))
    references = [rttm_turns(path.with_suffix(".rttm")) for path in recordings]
    found = [sslspeech.segment(path)[path.stem] for path in recordings]
    pairs = zip(references, found, strict=True)
    counted = sum(count_speakers(said) == count_speakers(turns) for said, turns in pairs)
    return {
        "found": error_rates(references, found),
        "one_speaker": error_rates(references, list(map(as_one_speaker, found))),
        "rightly_counted": f"{counted} of {len(found)}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure diarization against RTTM files.")
    parser.add_argument("folder", type=Path)
    with plain_errors():
        print(json.dumps(measure(**vars(parser.parse_args()))))
