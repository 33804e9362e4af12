"""Lhotse's cuts as utterances. Lhotse itself computes any that are perturbed, padded or mixed."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from sslspeech.data.corpus import OVERSHOOT, Corpus, Utterance
from sslspeech.data.spilled_arrays import keep_features, keep_samples
from sslspeech.errors import InputError


def is_cut(item: object) -> bool:
    """Return whether `item` is one of Lhotse's cuts. Lhotse need not be imported to tell."""
    return hasattr(item, "load_audio") and hasattr(item, "supervisions")


def add_cut(cut: Any, corpus: Corpus) -> None:
    """Add an utterance for each supervision of a cut, or one for a cut that has none.

    A plain stretch of a file keeps its recording's id and times. Any other cut is computed, and
    counts as a recording of its own. Features are used only if the cut has no audio.
    """
    names = [str(supervision.id) for supervision in cut.supervisions] or [str(cut.id)]
    if len(set(names)) < len(names):  # The parts of a mix may have the same id.
        names = [f"{cut.id}-{number}" for number in range(len(names))]
    load = cache(lambda: _loaded(cut))
    for name, supervision in zip(names, cut.supervisions or [None], strict=True):
        with corpus.skipping(name):
            corpus.utterances.append(_utterance(name, cut, supervision, load))


def from_manifest(item: Mapping[str, Any], allow_pipes: bool, where: str) -> Any:
    """Return the cut of a line of a manifest, unless loading it would run or fetch something."""
    if not allow_pipes and any(_reaches_out(part) for part in _mappings_in(item)):
        raise InputError(
            f"{where} names a command or a URL; if you trust it, set data.allow_pipes=true "
            "(or pass --allow-pipes)"
        )
    try:
        from lhotse.cut.set import deserialize_cut
    except ImportError:
        raise InputError(f"{where} is a cut that only Lhotse can compute; install lhotse") from None
    try:
        return deserialize_cut(dict(item))
    except Exception as error:  # Lhotse reports bad input with all kinds of errors.
        raise InputError(f"{where} is not a cut: {error!r}") from None


def _utterance(name: str, cut: Any, supervision: Any, load: Callable[[], Any]) -> Utterance:
    start, end = (supervision.start, supervision.end) if supervision else (0.0, cut.duration)
    text = supervision and supervision.text
    if text and (start < -OVERSHOOT or end > cut.duration + OVERSHOOT):
        raise InputError(f"the cut {cut.id} holds only a part of this transcript's speech")
    start, end = max(0.0, start), min(end, cut.duration)
    place: dict[str, Any]
    if source := _plain_source(cut):
        channel = source.channels.index(cut.channel) if isinstance(cut.channel, int) else None
        place = {"audio": Path(source.source).absolute(), "recording": cut.recording.id}
        place |= {"start": cut.start + start, "end": cut.start + end, "channel": channel}
    elif cut.has_recording:
        place = {"audio": load(), "recording": cut.id, "start": start, "end": end}
    else:
        frames = load()[round(start / cut.frame_shift) : round(end / cut.frame_shift)]
        place = {"audio": keep_features(frames)}
    speaker = (supervision and supervision.speaker) or place.get("recording", cut.id)
    gender = str((supervision and supervision.gender) or "").lower()[:1] or None
    return Utterance(name, speaker=str(speaker), gender=gender, text=text or None, **place)


def _plain_source(cut: Any) -> Any:
    """Return the file that a cut is an unchanged stretch of, or None."""
    recording = vars(cut).get("recording")
    if recording is None or recording.transforms:
        return None
    channels = set(cut.channel) if isinstance(cut.channel, list) else {cut.channel}
    for source in recording.sources:
        is_whole = channels == set(source.channels) or isinstance(cut.channel, int)
        if source.type == "file" and channels <= set(source.channels) and is_whole:
            return source
    return None


def _loaded(cut: Any) -> Any:
    """Return a file of the cut's samples or, if it has none, its features."""
    if not (cut.has_recording or cut.has_features):
        raise InputError(f"the cut {cut.id} has neither audio nor features")
    try:
        values = cut.load_audio() if cut.has_recording else cut.load_features()
    except Exception as error:  # Lhotse reports bad input with all kinds of errors.
        raise InputError(f"Lhotse cannot load the cut {cut.id}: {str(error)[:200]}") from None
    return keep_samples(values, cut.sampling_rate) if cut.has_recording else values


def _reaches_out(part: Mapping[str, Any]) -> bool:
    storage = str(part.get("storage_type", ""))
    return part.get("type") in ("command", "url") or "url" in storage or "kaldi" in storage


def _mappings_in(value: object) -> Iterator[Mapping[str, Any]]:
    if isinstance(value, Mapping):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _mappings_in(item)
