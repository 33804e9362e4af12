"""Lhotse's manifests of cuts, or of recordings and supervisions."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.json_lines import is_json, json_records
from sslspeech.data.formats.lhotse_cuts import add_cut, from_manifest
from sslspeech.data.formats.listed_files import ListedFiles
from sslspeech.data.formats.paths import piped_file
from sslspeech.data.subsets import subsets_by_name
from sslspeech.errors import InputError


def is_lhotse(path: Path) -> bool:
    """Return whether `path` is a Lhotse manifest, or a folder with some.

    A manifest holds cuts, recordings or supervisions.
    """
    if path.is_dir():
        return bool(_manifests(path, "cuts") or _manifests(path, "recordings"))
    first = next(json_records(path, "latin-1"), ("", {}))[1] if is_json(path) else {}
    return bool({"supervisions", "sources", "recording_id", "tracks"} & first.keys())


def _manifests(folder: Path, kind: str) -> list[Path]:
    return sorted(path for path in folder.glob(f"*{kind}*") if is_json(path) and path.is_file())


def read_lhotse(path: Path, options: CorpusOptions) -> Corpus:
    """Read an utterance per supervision, and one per recording or cut that has none."""
    if path.is_dir():
        files = _manifests(path, "cuts")
        files = files or _manifests(path, "recordings") + _manifests(path, "supervisions")
    else:
        kinds = ("recordings", "supervisions")
        twins = (path.with_name(path.name.replace(a, b)) for a, b in (kinds, kinds[::-1]))
        files = [file for file in dict.fromkeys((path, *twins)) if file.is_file()]
    records = [(file, *record) for file in files for record in json_records(file, options.encoding)]
    recordings = {item.get("id"): item for _, _, item in records if "sources" in item}
    supervised = {item.get("recording_id") for _, _, item in records}

    corpus = Corpus(path, encoding=options.encoding)
    names: dict[Path, list[str]] = {file: [] for file in files}
    for file, _, item in records:
        names[file] += _file_names(recordings.get(item.get("recording_id"), item))
    listed = {file: ListedFiles(file, names[file], corpus) for file in files}
    subsets = subsets_by_name(file.name for file in files)
    for file, where, item in records:
        if _needs_lhotse(item):
            first = len(corpus.utterances)
            with corpus.skipping(str(item.get("id", where))):
                add_cut(from_manifest(item, options.allow_pipes, where), corpus)
            subset = subsets.get(file.name)
            corpus.utterances[first:] = [
                replace(u, subset=subset) for u in corpus.utterances[first:]
            ]
            continue
        if "supervisions" in item:
            parts = item["supervisions"] or [{**item, "start": 0.0}]
            recording = item.get("recording")
            origin = item.get("start", 0.0)
        else:
            parts = [] if "sources" in item and item.get("id") in supervised else [item]
            recording = recordings.get(item.get("recording_id", item.get("id")))
            origin = 0.0
        for part in parts:
            with corpus.skipping(str(part.get("id", where))):
                try:
                    utterance = _supervision(part, recording, origin, listed[file], where, options)
                except (KeyError, TypeError, ValueError, StopIteration) as error:
                    problem = error if isinstance(error, InputError) else f"{where}: {error!r}"
                    raise InputError(str(problem)) from None
                corpus.utterances.append(replace(utterance, subset=subsets.get(file.name)))
    return corpus


def _file_names(item: Any) -> list[str]:
    """Return the files that a recording or a cut names, or none if it is malformed."""
    with suppress(KeyError, TypeError, AttributeError):  # Reading it will say what is wrong.
        sources = item.get("recording", item)["sources"]
        return [str(source["source"]) for source in sources if source["type"] != "command"]
    return []


def _needs_lhotse(item: Any) -> bool:
    """Return whether a record is a cut that is mixed, is transformed, or has only features."""
    if "tracks" in item:
        return True
    recording = item.get("recording") if "supervisions" in item else None
    is_transformed = isinstance(recording, dict) and bool(recording.get("transforms"))
    return is_transformed or ("supervisions" in item and "features" in item and not recording)


def _supervision(
    part: Any, recording: Any, origin: float, files: ListedFiles, where: str, options: CorpusOptions
) -> Utterance:
    if not recording:
        raise InputError(f"{where}: its recording is not in the manifests")
    if recording.get("transforms"):
        raise InputError(f"{where}: transforms are applied only in a manifest of cuts")
    channel = part.get("channel")
    if isinstance(channel, list) and len(channel) == 1:
        channel = channel[0]
    has_one_channel = isinstance(channel, int)
    source = next(
        s for s in recording["sources"] if not has_one_channel or channel in s["channels"]
    )
    if source["type"] == "command":
        audio = piped_file(source["source"], options.allow_pipes, where)
    else:
        audio = files.find(source["source"], where)
    start = origin + part.get("start", 0.0)
    return Utterance(
        str(part["id"]),
        audio,
        str(part.get("speaker") or recording["id"]),
        str(part.get("gender") or "").lower()[:1] or None,
        text=part.get("text") or None,
        start=max(0.0, start),
        end=start + part["duration"],
        channel=source["channels"].index(channel) if has_one_channel else options.channel,
        recording=str(recording["id"]),
    )
