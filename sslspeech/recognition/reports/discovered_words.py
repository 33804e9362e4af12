"""The words that only the drafts of the untranscribed speech have, as a list and as a page."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sslspeech.data.corpus import Utterance
from sslspeech.evaluation.clips import Clip
from sslspeech.evaluation.report import Marked, Report, Table
from sslspeech.recognition.selection.hypotheses import Hypothesis

LIST_FILE, PAGE_FILE = "discovered_words.txt", "discovered_words.html"
MOST_PLAYED = 300  # Each clip makes the page larger.
MARGIN_SECONDS = 0.1


class Occurrence(NamedTuple):
    """The word at a place in a draft, counted from 0."""

    confidence: float
    draft: Hypothesis
    place: int


def discovered_files(
    drafts: Sequence[Hypothesis], utterances: Sequence[Utterance], known_words: Collection[str]
) -> dict[str, str]:
    """Return the list and the page by name. Words with more confidence in all come first."""
    occurrences: dict[str, list[Occurrence]] = defaultdict(list)
    for draft in drafts:
        for place, word in enumerate(draft.words):
            if word.lower() not in known_words:
                occurrences[word].append(Occurrence(draft.word_confidences[place], draft, place))
    words = sorted(occurrences, key=lambda x: (-sum(o.confidence for o in occurrences[x]), x))
    by_id = {utterance.id: utterance for utterance in utterances}
    rows = []
    for rank, word in enumerate(words):
        confidence, draft, place = max(occurrences[word], key=lambda x: x.confidence)
        utterance, (start, end) = by_id[draft.id], draft.word_times[place]
        span = (
            utterance.start + max(0, start - MARGIN_SECONDS),
            utterance.start + end + MARGIN_SECONDS,
        )
        clip = Clip.of([(utterance, *span)]) if rank < MOST_PLAYED else ""
        example = Marked([(text, at == place) for at, text in enumerate(draft.words)])
        rows.append((word, len(occurrences[word]), f"{confidence:.2f}", clip, example, draft.id))
    header = ("word", "times", "confidence", "", "its surest example", "in")
    facts = {
        "What these are": f"{len(words):,} words that a machine drafted, and no transcript has. "
        "Many are misspelled or wrongly divided, most of all those that were drafted once.",
        "To use them": f"Copy {LIST_FILE}, correct or delete its lines, and give it as data.text.",
    }
    caption = f"The first {MOST_PLAYED} can be played."
    page = Report("Discovered words", facts, [Table("Words", header, rows, caption)])
    return {LIST_FILE: "".join(f"{word}\n" for word in words), PAGE_FILE: page.html()}
