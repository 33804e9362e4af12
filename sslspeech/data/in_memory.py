"""Corpora that are given in Python: lists of paths, samples in memory, and Lhotse's cuts.

Each becomes a listing in the cache, beside any samples that had no file. From there on it is a path
like any other, which a config can hold and another process can read.
"""

import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.formats import lhotse_cuts
from sslspeech.data.spilled_arrays import keep_samples
from sslspeech.data.subsets import subset_named
from sslspeech.errors import InputError
from sslspeech.runtime.cache import keep_input

# A path to a corpus of any form, or any number of paths, `AudioUtterance`s, mappings and cuts.
CorpusSource = str | os.PathLike[str] | Iterable[Any]

SUFFIX = ".corpus.json"
LISTED_FIELDS = (
    *("id", "audio", "speaker", "gender", "subset", "text", "label"),
    *("start", "end", "channel", "recording"),
)
# The names that other libraries give the fields of an `AudioUtterance`.
ALIASES = {
    "audio": "samples",
    "array": "samples",
    "waveform": "samples",
    "sampling_rate": "sample_rate",
    "transcript": "text",
    "sentence": "text",
    "speaker_id": "speaker",
    "client_id": "speaker",
    "transcription": "text",
}


@dataclass(frozen=True)
class AudioUtterance:
    """An utterance whose samples are in memory. A list of these is a corpus.

    A mapping with the same keys serves as well, and so does a row of a Hugging Face dataset.

    Attributes:
        samples: An array or a tensor [samples], or with channels, which are mixed. Floats lie
            within ±1, and integers span their type. It may also be the path of a recording.
        sample_rate: In Hz.
        text: The transcript, if there is one.
        speaker: By default, each utterance has a speaker of its own.
        id: By default, its position in the corpus.
        subset: `train`, `development` or `test`, where you divide the corpus yourself.
        label: A topic.

    Examples:
        >>> corpus = [sslspeech.AudioUtterance(torch.zeros(16000), 16000, id="quiet")]
        >>> sslspeech.segment(corpus)
        {'quiet': []}
    """

    samples: Any
    sample_rate: int | None = None
    text: str | None = None
    speaker: str | None = None
    id: str | None = None
    subset: str | None = None
    label: str | None = None


def as_path(source: CorpusSource) -> Path:
    """Return the path of a corpus, which for one in memory is that of its listing in the cache."""
    if isinstance(source, str | os.PathLike):
        return Path(source)
    if isinstance(source, Mapping) and source and all(map(_names_subset, source)):
        source = list(_rows_of_subsets(source))
    if isinstance(source, AudioUtterance | Mapping) or lhotse_cuts.is_cut(source):
        source = [source]
    if not isinstance(source, Iterable) or hasattr(source, "shape"):
        raise InputError(
            f"a {type(source).__name__} is not a corpus; give a path, a list of paths, a Lhotse "
            "CutSet, or a list of sslspeech.AudioUtterance(samples, sample_rate)"
        )
    paths = []
    corpus = Corpus(Path())
    uses = Counter[str]()
    for position, item in enumerate(source):
        if isinstance(item, str | os.PathLike):
            paths.append(str(Path(item).expanduser().absolute()))
        elif lhotse_cuts.is_cut(item):
            lhotse_cuts.add_cut(item, corpus)
        else:
            given = item if isinstance(item, AudioUtterance) else _from_mapping(item, position)
            name = f"{position:06d}" if given.id is None else str(given.id)
            uses[name] += 1
            if uses[name] > 1 and isinstance(item, Mapping):  # In FLEURS, it is the sentence's id.
                name = f"{name}.{uses[name]}"
            with corpus.skipping(name):
                corpus.utterances.append(_utterance(given, name))
    rows = [{name: getattr(u, name) for name in LISTED_FIELDS} for u in corpus.utterances]
    listing = {"paths": paths, "utterances": rows, "skipped": corpus.skipped}
    return keep_input(json.dumps(listing, default=str).encode(), SUFFIX)


def _names_subset(key: object) -> bool:
    return isinstance(key, str) and subset_named(key) is not None


def _rows_of_subsets(subsets: Mapping[str, Iterable[Any]]) -> Iterator[Any]:
    """Yield the items of a mapping such as Hugging Face's `DatasetDict`, each with its subset."""
    for subset, items in subsets.items():
        for item in items:
            if isinstance(item, AudioUtterance):
                yield replace(item, subset=subset)
            elif isinstance(item, Mapping):
                yield {**item, "subset": subset}
            else:
                raise InputError(f"the subset {subset!r} must hold rows or AudioUtterances")


def is_listing(path: Path) -> bool:
    """Return whether `as_path` made this path."""
    return path.name.endswith(SUFFIX)


def read_listing(path: Path) -> tuple[Corpus, list[Path]]:
    """Return the utterances of a listing, and the paths in it that are yet to be read."""
    try:
        listing = json.loads(path.read_bytes())
        rows = ({**row, "audio": Path(row["audio"])} for row in listing["utterances"])
        corpus = Corpus(path, [Utterance(**row) for row in rows], dict(listing["skipped"]))
        return corpus, [Path(listed) for listed in listing["paths"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def _from_mapping(item: object, position: int) -> AudioUtterance:
    values = dict(item) if isinstance(item, Mapping) else {}
    if isinstance(values.get("audio"), Mapping):
        values |= values.pop("audio")
    values = {ALIASES.get(key, key): value for key, value in values.items()}
    if values.get("samples") is None and values.get("bytes"):
        values["samples"] = keep_input(values["bytes"], Path(values.get("path") or "x.wav").suffix)
    if values.get("samples") is None and values.get("path"):
        values["samples"] = values["path"]
    if "samples" not in values:
        raise InputError(
            f"item {position} of the corpus is a {type(item).__name__}, and not a path, a Lhotse "
            "cut, an sslspeech.AudioUtterance, or a mapping with `samples` and `sample_rate`"
        )
    return AudioUtterance(
        **{x.name: values[x.name] for x in fields(AudioUtterance) if x.name in values}
    )


def _utterance(given: AudioUtterance, name: str) -> Utterance:
    if isinstance(given.samples, str | os.PathLike):
        audio = Path(given.samples).expanduser().absolute()
    else:
        audio = keep_samples(given.samples, given.sample_rate)
    subset = given.subset and subset_named(given.subset)
    if given.subset and not subset:
        raise InputError(f"the subset must be train, development or test, not {given.subset!r}")
    return Utterance(
        name,
        audio,
        name if given.speaker is None else str(given.speaker),
        subset=subset or None,
        text=" ".join(str(given.text or "").split()) or None,
        label=None if given.label is None else str(given.label),
    )
