"""Finding the hypothesis for each utterance of a reference, though the two are cut differently."""

import logging
import re
from collections.abc import Callable, Sequence

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError, name_some
from sslspeech.evaluation.scores import Passage

log = logging.getLogger(__name__)

SEGMENT_NUMBER = re.compile(r"-\d{4,}$")  # What the id of a segment adds to that of its recording.
SAME_TIME = 0.011  # Seconds.

WordsOf = Callable[[str], Sequence[str]]


def match_passages(
    reference: Corpus, hypotheses: Corpus, said: WordsOf, written: WordsOf
) -> list[Passage]:
    """Pair utterances by id. A recording that the two cut differently is one passage.

    An utterance without a hypothesis counts as deleted.

    Args:
        said: Gives the words of a reference's text.
        written: Gives the words of a hypothesis's text.
    """
    recordings: dict[str, list[Utterance]] = {}
    for utterance in reference.utterances:
        recordings.setdefault(_key(utterance.recording or utterance.id), []).append(utterance)
    drafts = _by_recording(hypotheses, recordings, reference)

    passages, missing = [], []
    for name, utterances in recordings.items():
        for spoken, drafted in _pairings(utterances, drafts.get(name, [])):
            if not drafted:
                missing += [u.id for u in spoken]
            hypothesis = [word for draft in drafted for word in written(draft.text or "")]
            passages.append(Passage(spoken, [said(u.text or "") for u in spoken], hypothesis))
    if missing:
        log.warning(
            "%s lacks %d utterance(s) of the reference, whose words count as deleted: %s",
            hypotheses.path,
            len(missing),
            name_some(missing),
        )
    return passages


def _key(name: str) -> str:
    """Return an id as `transcribe` prints it."""
    return "_".join(name.split())


def _by_recording(
    hypotheses: Corpus, recordings: dict[str, list[Utterance]], reference: Corpus
) -> dict[str, list[Utterance]]:
    """Group the hypotheses by the reference's recordings, and warn of those that have none."""
    owners = {name: name for name in recordings}
    owners |= {_key(u.id): name for name, utterances in recordings.items() for u in utterances}
    drafts: dict[str, list[Utterance]] = {}
    strays = []
    for draft in hypotheses.utterances:
        names = draft.id, draft.recording or SEGMENT_NUMBER.sub("", draft.id)
        if owner := next((owners[key] for key in map(_key, names) if key in owners), None):
            drafts.setdefault(owner, []).append(draft)
        else:
            strays.append(draft.id)
    if not drafts:
        raise InputError(
            f"{hypotheses.path} ({name_some(strays, 3)}) has no id in common with "
            f"{reference.path} ({name_some((u.id for u in reference.utterances), 3)})"
        )
    if strays:
        log.warning("%d hypotheses have no reference: %s", len(strays), name_some(strays))
    return drafts


def _pairings(
    utterances: Sequence[Utterance], drafts: Sequence[Utterance]
) -> list[tuple[list[Utterance], list[Utterance]]]:
    """Pair a recording's utterances one to one if the drafts are cut alike, and else all to all."""
    by_id = {_key(utterance.id): utterance for utterance in utterances}
    if all(_is_draft_of(draft, by_id.get(_key(draft.id))) for draft in drafts):
        drafts_by_id = {_key(draft.id): [draft] for draft in drafts}
        return [([utterance], drafts_by_id.get(key, [])) for key, utterance in by_id.items()]
    in_order = sorted(drafts, key=lambda draft: (draft.start, draft.id))
    return [(sorted(utterances, key=lambda utterance: utterance.start), in_order)]


def _is_draft_of(draft: Utterance, utterance: Utterance | None) -> bool:
    if utterance is None:
        return False
    if draft.end is None or utterance.end is None:
        return True
    return max(abs(draft.start - utterance.start), abs(draft.end - utterance.end)) < SAME_TIME
