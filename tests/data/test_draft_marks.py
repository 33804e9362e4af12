"""Who wrote a text: drafts stay drafts under ELAN's commands, and typed text stays typed."""

import zlib

import numpy as np
import pytest
import soundfile
from builders import write_textgrid
from elan_files import merge, rewrite_elan, shift, split, write_elan
from hypothesis import given, settings
from hypothesis import strategies as st

from sslspeech.data.annotations.drafts import find_drafts, marks_for
from sslspeech.data.annotations.filling import filled_text
from sslspeech.data.annotations.marks import as_points, from_points
from sslspeech.data.corpus import Segment
from sslspeech.data.readers import read_speech

TYPED = "one three seven"
DRAFTS = ["we see straße ılık", TYPED, "big rain today"]
SPANS = [(1, 3), (3, 6), (7, 9), (10, 12.5)]


def kinds(folder):
    utterances = read_speech(folder).utterances
    return "".join("t" if u.text else "d" if u.draft else "e" for u in utterances)


def fill(path, drafts):
    empty = [u for u in read_speech(path.parent).utterances if u.is_empty_segment]
    path.write_text(filled_text(path, dict(zip(empty, drafts, strict=True)), None), "utf-8")


@pytest.fixture
def story(tmp_path):
    soundfile.write(tmp_path / "story.wav", np.zeros(8000), 8000)
    return tmp_path / "story.eaf"


@pytest.fixture
def filled(story):
    """A typed segment and three drafts, of which one has the typed words and their length."""
    write_elan(story, {"Ana": [(*span, TYPED * (span == SPANS[0])) for span in SPANS]})
    fill(story, DRAFTS)
    return story


def recase(tiers, case):
    for segment in (segment for tier in tiers.values() for segment in tier):
        segment[2] = case(segment[2])


def retype(tier, at, text):
    tier[at][2] = text


EDITS = {
    "imported": (lambda tiers: None, "tddd"),
    "all shifted": (lambda tiers: [shift(tier, 30_000) for tier in tiers.values()], "tddd"),
    "its tier shifted": (lambda tiers: shift(tiers["Ana"][1:], 4_321), "tddd"),
    "in capitals": (lambda tiers: recase(tiers, str.upper), "tddd"),
    "renamed": (lambda tiers: tiers.update(Maria=tiers.pop("Ana")), "tddd"),
    "split with its text copied": (lambda tiers: split(tiers["Ana"], 1), "tdddd"),
    "split between words": (lambda tiers: split(tiers["Ana"], 1, 1), "tdddd"),
    "merged": (lambda tiers: merge(tiers["Ana"], 1), "tdd"),
    "merged with typed text": (lambda tiers: merge(tiers["Ana"], 0), "ddd"),
    "merged and accepted": (
        lambda x: (retype(x["Ana"], 2, f"{TYPED}."), merge(x["Ana"], 1)),
        "ttd",
    ),
    "accepted": (lambda tiers: retype(tiers["Ana"], 2, f"{TYPED}."), "tdtd"),
    "a word deleted": (lambda tiers: retype(tiers["Ana"], 3, "big rain"), "tddt"),
    "a word added": (lambda tiers: retype(tiers["Ana"], 3, "a big rain today"), "tddt"),
    "two words joined": (lambda tiers: retype(tiers["Ana"], 3, "bigrain today"), "tddt"),
    "corrected to another draft": (lambda tiers: retype(tiers["Ana"], 3, TYPED), "tddt"),
}


@pytest.mark.parametrize("name", EDITS)
def test_only_a_change_of_words_makes_a_draft_a_transcript(filled, name):
    edit, expected = EDITS[name]
    rewrite_elan(filled, edit)
    assert kinds(filled.parent) == expected


def test_a_copy_of_a_tier_of_drafts_is_drafts_too(filled):
    rewrite_elan(filled, lambda tiers: tiers.update(Copy=tiers["Ana"]))
    copies = read_speech(filled.parent, tier="Copy").utterances
    assert [u.text for u in copies] == [TYPED, None, None, None]


def test_a_mark_does_not_cover_what_another_speaker_says_at_once(story):
    write_elan(story, {"tx@Ana": [(1, 3, "yes")], "tx@Ben": [(1, 3, ""), (4, 6, "")]})
    fill(story, ["yes", "no thanks"])
    said = {(u.speaker, u.text) for u in read_speech(story.parent).utterances}
    assert said == {("Ana", "yes"), ("Ben", None)}


@pytest.mark.parametrize(
    "name", [name for name in EDITS if name not in ("in capitals", "merged and accepted")]
)
def test_marks_of_version_1_still_count(story, name):
    texts = [TYPED, *DRAFTS]
    tiers = {"Ana": [[1000 * a, int(1000 * b), x] for (a, b), x in zip(SPANS, texts, strict=True)]}
    edit, expected = EDITS[name]
    edit(tiers)
    write_elan(story, {k: [(a / 1000, b / 1000, x) for a, b, x in own] for k, own in tiers.items()})
    drafted = zip(SPANS[1:], DRAFTS, strict=True)
    marks = " ".join(f"{sum(x) / 2:.3f}:{zlib.crc32(text.encode()):08x}" for x, text in drafted)
    header = f'<PROPERTY NAME="sslspeech-drafts-1">{marks}</PROPERTY></HEADER>'
    story.write_text(story.read_text("utf-8").replace("</HEADER>", header), "utf-8")
    found = kinds(story.parent)
    if name in ("all shifted", "corrected to another draft"):  # Which twin was typed is not known.
        found, expected = sorted(found), sorted(expected)
    assert found == expected


@settings(max_examples=150)
@given(st.data())
def test_no_order_of_elans_commands_promotes_a_draft_or_demotes_typed_text(data):
    words = st.lists(st.sampled_from(["a", "b", "c", "d", "e", "f"]), min_size=1, max_size=4).map(
        " ".join
    )
    texts = data.draw(st.lists(words, min_size=2, max_size=5))
    tier = [[4000 * n, 4000 * n + 3000 + 100 * n, text] for n, text in enumerate(texts)]

    def segments(own):
        return [Segment(start / 1000, end / 1000, text.strip()) for start, end, text in own]

    typed, *tier = tier
    points = as_points(marks_for({"Ana": segments(tier)}, segments([typed])))
    splitting = data.draw(st.sampled_from(["copy", "divide"]))
    for command in data.draw(st.lists(st.sampled_from([splitting, "merge"]), max_size=5)):
        at = data.draw(st.integers(0, len(tier) - 1))
        if command == "merge" and at + 1 < len(tier):
            merge(tier, at)
        elif command == "divide" and len(own := tier[at][2].split()) > 1:
            split(tier, at, data.draw(st.integers(1, len(own) - 1)))
        elif command == "copy":
            split(tier, at)
    drafts = find_drafts({"Ana": segments([typed, *tier])}, from_points(points))["Ana"]
    assert drafts == set(segments(tier))


def test_empty_segments_hide_neither_a_file_of_another_name_nor_a_listing(story):
    write_elan(story, {"speaker 1": [(0, 1, "")]})
    write_elan(
        other := story.with_name("elicitation 1.eaf"), {"Ana": [(0, 1, TYPED)]}, [("story.wav", 0)]
    )
    corpus = read_speech(story.parent)
    assert ([u.text for u in corpus.utterances], corpus.concerns) == ([TYPED], {})
    other.unlink()
    story.with_name("metadata.csv").write_text("file_name,text\nstory.wav,from the listing\n")
    corpus = read_speech(story.parent)
    assert ([u.text for u in corpus.utterances], corpus.concerns) == (["from the listing"], {})


def test_the_file_with_most_of_a_persons_text_is_read(filled):
    write_textgrid(filled.with_suffix(".TextGrid"), {"Ana": [(1, 3, "one")]})
    assert kinds(filled.parent) == "tddd"
    whole = [(*span, text) for span, text in zip(SPANS, [TYPED, *DRAFTS], strict=True)]
    write_textgrid(filled.with_suffix(".TextGrid"), {"Ana": whole})
    assert kinds(filled.parent) == "tttt"
