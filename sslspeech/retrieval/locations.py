"""Where an index's audio is, and how that changes when a corpus is indexed again."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from sslspeech import migrations
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError, name_some
from sslspeech.runtime.cache import file_digest

log = logging.getLogger(__name__)


class PieceLocation(NamedTuple):
    """Where a piece of an indexed utterance is.

    Attributes:
        id: The id of its utterance.
        origin: The second of the recording at which its utterance starts.
        start: The second at which the piece starts.
        signature: The `signature_of` its utterance, or the sampled one of a former release.
        source: The corpus that gave it. Former releases did not keep that.
        speaker: The `named_speaker` of its utterance, which former releases did not keep either.
    """

    id: str
    audio: str
    channel: int | None
    origin: float
    start: float
    seconds: float
    signature: str
    source: str = ""
    speaker: str = ""

    @property
    def digest(self) -> str | None:
        """The SHA-256 of the piece's audio file, or None if its signature does not hold that."""
        digest, separator, _ = self.signature.partition(" ")
        return digest if separator else None


def named_speaker(utterance: Utterance) -> str:
    """Return the speaker's name, or nothing if the corpus does not say who speaks."""
    is_unknown = utterance.speaker in (utterance.id, utterance.recording)
    return "" if is_unknown else utterance.speaker_name


def signature_of(utterance: Utterance) -> str:
    """Return the digest of an utterance's whole file, and which part of that it is."""
    part = utterance.offset, utterance.rows, utterance.start, utterance.end, utterance.channel
    return f"{file_digest(utterance.audio)} {part}"


@dataclass
class Update:
    """The changes that make an index agree with a corpus.

    Attributes:
        kept: By its id in the index, each utterance that stays, as it is to be described.
        new: What is to be indexed, under ids that are free.
    """

    kept: dict[str, PieceLocation] = field(default_factory=dict)
    new: list[Utterance] = field(default_factory=list)


def plan_update(
    indexed: Mapping[str, PieceLocation],
    indexed_at: Mapping[str, float],
    corpus: Corpus,
    signatures: Mapping[Utterance, str],
) -> Update:
    """Match a corpus's utterances with those of an index, by their content.

    Args:
        indexed: The last piece of each utterance, by id.
        indexed_at: The time at which each one's shard was written.
        signatures: Of the corpus's utterances that can be read.
    """
    places = _followed(migrations.with_full_signatures(indexed, indexed_at, signatures), signatures)
    unmatched: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, place in places.items():
        unmatched[place.audio, place.signature].append(name)
    matches: dict[Utterance, str] = {}
    for utterance, signature in signatures.items():
        if names := unmatched[str(utterance.audio), signature]:
            matches[utterance] = utterance.id if utterance.id in names else names[0]
            names.remove(matches[utterance])

    given: dict[str, list[Utterance]] = defaultdict(list)
    for utterance in signatures:
        given[str(utterance.audio)].append(utterance)
    others = {name: places[name] for names in unmatched.values() for name in names}
    update = Update()
    for name, place in others.items():
        if not _is_retired(place, corpus, given[place.audio]):
            update.kept[name] = place

    taken = dict(update.kept)
    for utterance, signature in signatures.items():
        name = _free_id(utterance, signature, taken, utterance in matches)
        if not name:
            continue
        place = PieceLocation(name, str(utterance.audio), None, 0, 0, 0, signature)
        if utterance in matches:
            place = places[matches[utterance]]._replace(id=name, source=str(corpus.path))
            update.kept[matches[utterance]] = place._replace(speaker=named_speaker(utterance))
        else:
            update.new.append(replace(utterance, id=name))
        if name not in (utterance.id, matches.get(utterance)):
            message = "other audio is indexed as %s, so %s is added as %s"
            log.warning(message, utterance.id, utterance.audio, name)
        taken[name] = place
    return update


def _followed(
    places: Mapping[str, PieceLocation], signatures: Mapping[Utterance, str]
) -> dict[str, PieceLocation]:
    """Give audio that has left its place the path at which the corpus has it.

    A file that was both moved and edited is found by the move of the files beside it.
    """
    digests = {str(u.audio): signature.partition(" ")[0] for u, signature in signatures.items()}
    holders: dict[str | None, list[str]] = defaultdict(list)
    for path in digests:
        holders[digests[path]].append(path)
    files = {(place.audio, place.digest) for place in places.values()}
    gone = {audio for audio, _ in files if audio not in digests and not Path(audio).is_file()}

    moves: dict[tuple[str, str | None], str] = {}
    for audio, digest in sorted(files, key=str):
        has_left = audio in gone or digests.get(audio, digest) != digest
        vacant = [x for x in holders[digest] if (x, digest) not in files]
        if has_left and vacant:
            moves[audio, digest] = min(vacant, key=lambda x: Path(x).name != Path(audio).name)
            holders[digest].remove(moves[audio, digest])
    folders = {Path(audio).parent: Path(new).parent for (audio, _), new in moves.items()}
    for audio, digest in files - moves.keys():
        sibling = folders.get(Path(audio).parent, Path(audio).parent) / Path(audio).name
        if audio in gone and str(sibling) in digests:
            moves[audio, digest] = str(sibling)
    return {
        name: place._replace(audio=moves.get((place.audio, place.digest), place.audio))
        for name, place in places.items()
    }


def _is_retired(place: PieceLocation, corpus: Corpus, given: Sequence[Utterance]) -> bool:
    """Return whether an indexed utterance, which the corpus does not give, is to be taken out.

    Audio that is missing or was skipped stays, since a disk may only be unplugged.

    Args:
        given: The corpus's utterances in the same file.
    """
    audio = Path(place.audio)
    is_its_source = place.source == str(corpus.path) or audio.is_relative_to(corpus.path)
    if not given:
        is_skipped = bool(corpus.skipped.keys() & {place.id, audio.stem, _recording_of(place.id)})
        return place.source == str(corpus.path) and audio.is_file() and not is_skipped
    if is_its_source or place.digest not in (None, file_digest(audio)):
        return True
    middle = (place.origin + place.start + place.seconds) / 2
    return any(
        u.id == place.id or (u.channel == place.channel and u.start <= middle < (u.end or math.inf))
        for u in given
    )


def _free_id(
    utterance: Utterance, signature: str, taken: Mapping[str, PieceLocation], is_indexed: bool
) -> str:
    """Return an utterance's id, prefixed with as many of its folders as make it free.

    Return an empty string if a copy of the utterance has that id.
    """
    name = utterance.id
    folders = iter(utterance.audio.parents)
    while name in taken:
        if taken[name].signature == signature and not is_indexed:
            return ""
        name = f"{next(folders, Path('_')).name}/{name}"
    return name


def _recording_of(utterance_id: str) -> str:
    return re.sub(r"-\d{4,}$", "", utterance_id)


def named_by(name: str, places: Iterable[PieceLocation]) -> list[PieceLocation]:
    """Return the pieces of the utterance with this id, or of the recording with this id or path."""
    places = list(places)
    if pieces := [place for place in places if place.id == name]:
        return pieces
    path = Path(name).expanduser()
    files = {place.audio for place in places if _recording_of(place.id) == name}
    with suppress(OSError, ValueError):
        known = {Path(place.audio) for place in places}
        files = files or {str(x) for x in known if x.resolve() == path.resolve()}
        files = files or {str(x) for x in known if name in (x.name, x.stem)}
    if not files:
        raise InputError(f"the index holds no utterance or recording {name!r}")
    if len(files) > 1:
        raise InputError(f"{name!r} may be {name_some(sorted(files))}; give the path of one")
    return [place for place in places if place.audio in files]


def warn_of_missing(places: Iterable[PieceLocation]) -> None:
    """Log a warning that names the recordings that are no longer where they were indexed."""
    files = dict.fromkeys(place.audio for place in places)
    if missing := [audio for audio in files if not Path(audio).is_file()]:
        log.warning(
            "the audio of %d indexed recording(s) is missing: %s. If it has moved, index it at its "
            "new place; `sslspeech forget` takes it out of the index",
            len(missing),
            name_some(missing),
        )
