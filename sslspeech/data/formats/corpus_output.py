"""Transcripts as a Kaldi data folder, or as Lhotse's recordings and supervisions."""

import gzip
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import soundfile

from sslspeech.data.annotations.recorded_marks import record_listing
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.data.formats.file_names import for_libsndfile, path_inside
from sslspeech.errors import InputError
from sslspeech.runtime import cache
from sslspeech.runtime.files import encoded
from sslspeech.runtime.outputs import OutputFiles

CORPUS_FORMATS = ("kaldi", "lhotse")
TEXT_FILES = {"kaldi": "text", "lhotse": "supervisions.jsonl.gz"}
AUDIO_FOLDER = "audio"  # For copies of the recordings that the other tool could not read.


def field_of(name: str) -> str:
    """Return an id without spaces, which divide the fields of Kaldi's and NIST's files."""
    return "_".join(name.split())


def write_corpus(
    utterances: Sequence[Utterance],
    format: str,
    folder: Path,
    files: OutputFiles,
    confidences: Mapping[str, float] | None = None,
) -> None:
    """Write utterances with their machine transcripts in one of `CORPUS_FORMATS`.

    Args:
        confidences: By id. Lhotse's supervisions hold them as `custom.confidence`.
    """
    if format not in CORPUS_FORMATS:
        raise InputError(f"the format must be kaldi or lhotse, not {format!r}")
    if folder.is_file():
        raise InputError(f"{folder} is a file; the output needs a folder")
    exported = _with_readable_audio(utterances, format, folder, files)
    if format == "kaldi":
        for name, lines in _kaldi_files(exported).items():
            texts = dict(line.partition(" ")[::2] for line in lines)
            drafts = record_listing(texts) if name == TEXT_FILES["kaldi"] else None
            files.write(
                folder / name, "".join(f"{line}\n" for line in sorted(lines)), drafts=drafts
            )
        return
    recordings = {u.recording: u for u in exported if not u.is_precomputed}
    if recordings:
        files.write(folder / "recordings.jsonl.gz", _zipped(map(_recording, recordings.values())))
    supervisions = (_supervision(u, (confidences or {}).get(u.id)) for u in exported)
    drafts = record_listing({u.id: u.text or "" for u in exported})
    files.write(folder / TEXT_FILES["lhotse"], _zipped(supervisions), drafts=drafts)


def _with_readable_audio(
    utterances: Sequence[Utterance], format: str, folder: Path, files: OutputFiles
) -> list[Utterance]:
    """Return the utterances with their ends and recordings, in files that the tool can read."""
    channels: dict[str, set[int | None]] = {}
    for u in utterances:
        channels.setdefault(u.recording or u.id, set()).add(u.channel)
    copies: dict[str, Path] = {}
    exported = []
    for u in utterances:
        name = u.recording or u.id
        if not u.is_precomputed:
            sample_rate, duration = audio_info(u.audio)
            u = replace(u, end=u.end_within(duration))
            if not _is_readable(u, format):
                if len(channels[name]) > 1:
                    name += f"-{u.channel}"
                if name not in copies:
                    content = _wav(u.audio, sample_rate, u.channel)
                    target = path_inside(folder / AUDIO_FOLDER, field_of(name), ".wav")
                    copies[name] = files.write(target, content, u.audio)
                u = replace(u, audio=copies[name], channel=0)
        exported.append(replace(u, audio=u.audio.absolute(), recording=name))
    return exported


def _is_readable(utterance: Utterance, format: str) -> bool:
    """Return whether the tool reads this file as it is, and whether the file is there to stay."""
    if cache.is_entry(utterance.audio):
        return False
    try:
        info = soundfile.info(for_libsndfile(utterance.audio))
    except RuntimeError:
        return False
    if format == "kaldi":
        return (info.format, info.subtype, info.channels) == ("WAV", "PCM_16", 1)
    has_one_channel = info.channels == 1 or utterance.channel is not None
    return has_one_channel and info.format in ("WAV", "WAVEX", "FLAC")


def _wav(audio: Path, sample_rate: int, channel: int | None) -> bytes:
    samples = read_audio(audio, sample_rate, channel).clamp(-1, 1)
    stream = io.BytesIO()
    soundfile.write(stream, samples.numpy(), sample_rate, "PCM_16", format="WAV")
    return stream.getvalue()


def _kaldi_files(utterances: Sequence[Utterance]) -> dict[str, Iterable[str]]:
    """Return each file's lines. Ids get their speaker in front, if Kaldi's sorting needs that."""
    speakers = [field_of(u.speaker) for u in utterances]
    names = [field_of(u.id) for u in utterances]
    in_order = [speaker for _, speaker in sorted(zip(names, speakers, strict=True))]
    if in_order != sorted(speakers):
        names = [f"{speaker}-{name}" for speaker, name in zip(speakers, names, strict=True)]
    rows = sorted(zip(names, speakers, utterances, strict=True), key=lambda row: row[0])
    by_speaker: dict[str, list[str]] = {}
    for name, speaker, _ in rows:
        by_speaker.setdefault(speaker, []).append(name)
    files: dict[str, Iterable[str]] = {
        "text": [f"{name} {u.text or ''}".rstrip() for name, _, u in rows],
        "utt2spk": [f"{name} {speaker}" for name, speaker, _ in rows],
        "spk2utt": [" ".join([speaker, *said]) for speaker, said in by_speaker.items()],
    }
    if not any(u.is_precomputed for u in utterances):
        files["wav.scp"] = {f"{field_of(str(u.recording))} {u.audio}" for u in utterances}
        files["segments"] = [
            f"{name} {field_of(str(u.recording))} {u.start:.3f} {u.end:.3f}" for name, _, u in rows
        ]
    return files


def _recording(utterance: Utterance) -> dict[str, Any]:
    info = soundfile.info(for_libsndfile(utterance.audio))
    channels = list(range(info.channels))
    return {
        "id": utterance.recording,
        "sources": [{"type": "file", "channels": channels, "source": str(utterance.audio)}],
        "sampling_rate": info.samplerate,
        "num_samples": info.frames,
        "duration": info.frames / info.samplerate,
        "channel_ids": channels,
    }


def _supervision(utterance: Utterance, confidence: float | None) -> dict[str, Any]:
    custom: dict[str, Any] = {"origin": "sslspeech"}
    if confidence is not None:
        custom["confidence"] = confidence
    return {
        "id": utterance.id,
        "recording_id": utterance.recording,
        "start": round(utterance.start, 8),
        "duration": round((utterance.end or utterance.start) - utterance.start, 8),
        "channel": utterance.channel or 0,
        "text": utterance.text or "",
        "speaker": utterance.speaker,
        "custom": custom,
    }


def _zipped(records: Iterable[Mapping[str, Any]]) -> bytes:
    lines = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
    return gzip.compress(encoded(lines), mtime=0)
