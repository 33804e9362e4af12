"""Giving each person one name in all the recordings of a corpus."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np
import scipy

from sslspeech.segmentation.encoder import DIMENSION
from sslspeech.segmentation.turns import Diarization, Turn
from sslspeech.segmentation.voices import Voices

NUMBERED = re.compile(r"speaker \d+")  # The name of someone whom nobody has named.
SAME_PERSON = 0.92  # The corrected cosine from which speakers of two recordings are one person.
NOISE_SECONDS = 1.2  # See `Voices.directions`.
LEAST_SECONDS = 2.0  # Less speech is judged as strictly as this much, or it would match anyone.


def name_speakers(
    recordings: Mapping[str, Diarization],
    samples: Mapping[str, Voices],
    earlier: Mapping[str, Sequence[Turn]],
) -> dict[str, list[Turn]]:
    """Return each recording's turns, in which one person has one name.

    Args:
        samples: The one voice of each of these names.
        earlier: Turns that some of the recordings have already. Their names are kept if possible,
            and someone new gets a number that none of them has.
    """
    voices = [*samples.values(), *(recording.voices for recording in recordings.values())]
    linked = link(voices, known=len(samples))[len(samples) :]
    people = dict(zip(recordings, linked, strict=True))
    names = dict(enumerate(samples))
    names |= _earlier_names(recordings, people, earlier, names)
    taken = {*samples, *(turn.speaker for turns in earlier.values() for turn in turns)}
    unused = (name for number in count(1) if (name := f"speaker {number}") not in taken)
    for person in (person for speakers in linked for person in speakers):
        if person not in names:
            names[person] = next(unused)
    return {
        name: recording.turns([names[person] for person in people[name]])
        for name, recording in recordings.items()
    }


def link(recordings: Sequence[Voices], known: int = 0) -> list[list[int]]:
    """Return the person, from 0, whose each voice is. Those of one recording are all different.

    Each recording's voices are matched to the people heard so far, and then added to them.

    Args:
        known: So many recordings at the start are known to be of different people.
    """
    most = sum(len(voices.seconds) for voices in recordings)
    sums, seconds = np.zeros((most, DIMENSION)), np.zeros(most)
    linked, heard = [], 0
    for number, voices in enumerate(recordings):
        candidates = 0 if number < known else heard
        theirs = Voices(sums[:candidates], seconds[:candidates])
        likeness = _directions(voices) @ _directions(theirs).T
        matches = _best_pairs(likeness - SAME_PERSON)
        newcomers = count(heard)
        people = [matches[x] if x in matches else next(newcomers) for x in range(len(likeness))]
        heard = next(newcomers)
        sums[people] += voices.sums
        seconds[people] += voices.seconds
        linked.append(people)
    return linked


def _directions(voices: Voices) -> np.ndarray:
    return voices.directions(NOISE_SECONDS, LEAST_SECONDS)


def _earlier_names(
    recordings: Mapping[str, Diarization],
    people: Mapping[str, Sequence[int]],
    earlier: Mapping[str, Sequence[Turn]],
    given: Mapping[int, str],
) -> dict[int, str]:
    """Match people to the names that their speech has already. A real name outranks a number."""
    shared: dict[tuple[int, str], float] = defaultdict(float)
    for name, recording in recordings.items():
        for start, end, speaker in earlier.get(name, ()):
            overlaps = np.diff(recording.times.clip(start, end))[:, 0]
            # A turn counts only for whoever speaks most of it.
            if overlaps.any():
                seconds = np.bincount(recording.speakers, overlaps)
                shared[people[name][int(seconds.argmax())], speaker] += seconds.max()
    names = dict(given)
    for is_numbered in (False, True):
        candidates = sorted({x for _, x in shared if bool(NUMBERED.fullmatch(x)) == is_numbered})
        candidates = [name for name in candidates if name not in names.values()]
        unnamed = sorted({person for person, _ in shared} - names.keys())
        table = [shared.get((person, name), 0.0) for person in unnamed for name in candidates]
        pairs = _best_pairs(np.reshape(table, (len(unnamed), len(candidates))))
        names |= {unnamed[row]: candidates[column] for row, column in pairs.items()}
    return names


def _best_pairs(gains: np.ndarray) -> dict[int, int]:
    """Pair rows with columns for the greatest sum. No pair is made that gains nothing."""
    rows, columns = scipy.optimize.linear_sum_assignment(gains.clip(min=0), maximize=True)
    pairs = zip(rows.tolist(), columns.tolist(), strict=True)
    return {row: column for row, column in pairs if gains[row, column] > 0}
