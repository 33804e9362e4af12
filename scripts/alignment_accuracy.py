"""Measure how close aligned boundaries come to a corpus's own, with no help from those.

    python scripts/alignment_accuracy.py phones $SSLSPEECH_DATA/voxangeles/data/audited_aligned/*
    python scripts/alignment_accuracy.py words $SSLSPEECH_DATA/timit-sample --lexicon FILE

Each corpus is aligned by itself, from a table that has only its audio, speakers and text. For
`phones` the text is the phones tier's labels, joined. The output is a line of JSON for each corpus,
and then one for all.
"""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import sslspeech
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.error_rates import boundary_errors, share_within


def reference_of(utterance: Utterance, level: str) -> list[Segment]:
    """Return the utterance's timed words or phones, without its pauses."""
    return [segment for segment in getattr(utterance, level) if segment.label]


def text_of(utterance: Utterance, level: str) -> str:
    """Return the transcript that is aligned."""
    if level == "words":
        return utterance.text or ""
    return "".join(phone.label or "" for phone in reference_of(utterance, level))


def errors_by_speaker(
    path: Path, level: str, model: str, lexicon: str | None
) -> dict[str, list[float]]:
    """Align a corpus, and return the seconds by which each speaker's boundaries are off.

    Every boundary of an utterance that was skipped, or has other tokens, is infinitely far off.
    """
    utterances = read_speech(path).utterances
    align = sslspeech.align if model == "auto" else sslspeech.load(model).align
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "corpus.csv"
        rows = ((u.id, u.audio, u.speaker, text_of(u, level)) for u in utterances)
        table.write_text(format_csv(("id", "audio", "speaker", "text"), rows), encoding="utf-8")
        aligned = {x.id: getattr(x, level) for x in align(table, lexicon=lexicon)}
    errors: dict[str, list[float]] = {}
    for u in utterances:
        reference = reference_of(u, level)
        own = errors.setdefault(u.speaker, [])
        if len(aligned.get(u.id, ())) == len(reference):
            own += boundary_errors(reference, aligned[u.id]).tolist()
        else:
            own += [np.inf] * (len(reference) + 1)
    return errors


def summary(name: str, errors: Sequence[float]) -> str:
    """Return a line of JSON with the shares of these errors that are within 20 and 50 ms."""
    values = np.array(errors)
    shares = {f"within_{x}_ms": round(share_within(values, x / 1000), 1) for x in (20, 50)}
    lost = int(np.isinf(values).sum())
    return json.dumps({"name": name, "boundaries": len(values), "lost": lost, **shares})


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare aligned boundaries with a corpus's own.")
    parser.add_argument("level", choices=("words", "phones"))
    parser.add_argument("corpora", nargs="+", type=Path)
    parser.add_argument("--model", default="auto", help="a model folder; by default `auto`")
    parser.add_argument("--lexicon")
    parser.add_argument("--halves", action="store_true", help="give every second speaker apart")
    arguments = parser.parse_args()
    everything: list[float] = []
    for path in arguments.corpora:
        errors = errors_by_speaker(path, arguments.level, arguments.model, arguments.lexicon)
        speakers = sorted(errors)
        for group in (speakers[::2], speakers[1::2]) if arguments.halves else (speakers,):
            own = [error for speaker in group for error in errors[speaker]]
            print(summary(" ".join(group) if arguments.halves else path.name, own), flush=True)
            everything += own
    print(summary("all", everything))


if __name__ == "__main__":
    main()
