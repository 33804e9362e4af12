"""`score`, against sclite, against counts made by hand, and against simulation."""

import json
import re
import shutil
import subprocess
from itertools import chain

import numpy as np
import pympi
import pytest
import soundfile
from builders import write_textgrid
from hypothesis import given
from hypothesis import strategies as st

import sslspeech
from sslspeech.cli.main import main
from sslspeech.data.corpus import Utterance
from sslspeech.evaluation import scores as scoring
from sslspeech.evaluation.scores import Passage, Scores

WORDS = ["alli", "allí", "puncha", "mana", "manachu", "kan", "ka", "ñuka"]
STORY = {"Ana": [(0.5, 2.0, "Alli puncha!"), (5.0, 6.5, "mana kan")], "Ben": [(2.5, 4.0, "Ñuka")]}


def lines(path, texts):
    path.write_text("".join(f"{name} {text}\n" for name, text in texts.items()), encoding="utf-8")
    return path


def corrupted(random, words, share):
    """Each word is replaced, dropped or followed by another, each with a third of `share`."""
    edits = random.choice(4, len(words), p=[1 - share, *[share / 3] * 3])
    others = random.choice(WORDS, len(words))
    choices = ([[x], [y], [], [x, y]][e] for x, y, e in zip(words, others, edits, strict=True))
    return [str(word) for chosen in choices for word in chosen]


def random_texts(seed, utterances=60, share=0.4):
    random = np.random.default_rng(seed)
    said = {
        f"s-{n}": random.choice(WORDS, random.integers(1, 9)).tolist() for n in range(utterances)
    }
    return said, {name: corrupted(random, words, share) for name, words in said.items()}


def write_story(folder, form, tiers=STORY, audio=True):
    folder.mkdir()
    if audio:
        soundfile.write(folder / "story.wav", np.sin(np.arange(56000)), 8000)
    if form == "TextGrid":
        write_textgrid(folder / "story.TextGrid", tiers)
        return folder / "story.TextGrid"
    document = pympi.Elan.Eaf()
    for speaker, segments in tiers.items():
        document.add_tier(speaker, part=speaker)
        for start, end, text in segments:
            document.add_annotation(speaker, int(1000 * start), int(1000 * end), text)
    document.to_file(folder / "story.eaf")
    return folder / "story.eaf"


def test_counts_made_by_hand(tmp_path):
    said = lines(tmp_path / "said", {"a": "Alli puncha, [laughs] MASHI.", "b": "cafe\u0301"})
    written = lines(tmp_path / "written", {"b": "café", "a": "allipuncha mashi"})
    scores = sslspeech.score(said, written)
    counts = [scores.count(measure) for measure in ("wer", "cer", "letter_errors")]
    assert counts == [(2, 4), (1, 21), (0, 19)]
    assert (scores.wer, scores.unseen_words, scores.p_value("wer")) == (50, None, None)


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs sctk")
@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_words_and_letters_are_counted_as_sclite_counts_them(tmp_path, share):
    for name, texts in zip(("ref", "hyp"), random_texts(0, 500, share), strict=True):
        text = "".join(f"{' '.join(words)} ({key})\n" for key, words in texts.items())
        (tmp_path / f"{name}.trn").write_text(text, encoding="utf-8")
    scores = sslspeech.score(tmp_path / "ref.trn", tmp_path / "hyp.trn")
    for measure, flags in (("wer", ""), ("letter_errors", "-c")):
        sclite = f"sctk sclite -r ref.trn trn -h hyp.trn trn -i rm -e utf-8 {flags} -o rsum stdout"
        output = subprocess.check_output(sclite.split(), cwd=tmp_path, text=True)
        _, size, *_, errors, _ = map(int, re.findall(r"\d+", re.search(r"\| *Sum .*", output)[0]))
        assert scores.count(measure) == (errors, size)


@pytest.mark.parametrize("form", ["eaf", "TextGrid"])
@pytest.mark.parametrize("audio", [True, False])
def test_a_corrected_recording_is_a_reference_however_the_draft_was_cut(tmp_path, form, audio):
    reference = write_story(tmp_path / "corrected", form, audio=audio)
    segments = {"story-0001": "alli puncha", "story-0002": "nuka", "story-0003": "mana kan"}
    recut = {"text": [(0.4, 1.0, "alli"), (1.2, 5.5, "puncha nuka mana"), (5.6, 6.6, "kan")]}
    timed = zip([0, 1, 3, 5, 6], ["alli", "puncha", "nuka", "mana", "kan"], strict=True)
    (tmp_path / "words.ctm").write_text("".join(f"story 1 {n}.0 0.5 {x} 0.9\n" for n, x in timed))
    drafts = [
        lines(tmp_path / "segments.txt", segments),
        lines(tmp_path / "whole.txt", {"story": "alli puncha nuka mana kan"}),
        write_story(tmp_path / "draft", form, recut, audio=False).parent,
        tmp_path / "words.ctm",
        lines(reference.with_suffix(".txt"), segments),
    ]
    for draft in drafts:
        scores = sslspeech.score(reference, draft)
        assert (scores.count("wer"), scores.count("letter_errors")) == ((1, 5), (1, 21))
        assert {name: x.wer for name, x in scores.by_speaker.items()} == {"Ana": 0, "Ben": 100}
        assert list(scores.by_file) == ["story"]


@given(seed=st.integers(0, 999))
def test_a_long_passage_is_aligned_in_blocks_with_almost_the_same_count(seed):
    said, written = random_texts(seed, 40, 0.3)
    utterances = [Utterance(name, None, name) for name in said]
    passage = Passage(utterances, list(said.values()), [*chain(*written.values())])
    whole = Scores.of_words({"all": [*chain(*said.values())]}, {"all": passage.hypothesis})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "BLOCK_WORDS", 40)
        blocks = Scores.of_passages([passage])
    assert blocks.count("wer") == whole.count("wer")
    assert blocks.count("cer").size == whole.count("cer").size
    assert blocks.cer == pytest.approx(whole.cer, abs=1.5)
    assert [x.reference for x in blocks.utterances] == list(said.values())


def test_intervals_hold_the_true_rate_about_95_times_in_100():
    truth = Scores.of_words(*random_texts(0, 6000)).wer
    intervals = [Scores.of_words(*random_texts(seed)).interval("wer") for seed in range(1, 101)]
    assert 88 <= sum(low <= truth <= high for low, high in intervals) <= 99


def test_the_paired_test_tells_a_better_system_from_an_equal_one(tmp_path, capsys):
    said, _ = random_texts(0)
    paths = [lines(tmp_path / "said", {name: " ".join(x) for name, x in said.items()})]
    for number, share in enumerate((0.4, 0.4, 0.15)):
        random = np.random.default_rng(number + 1)
        texts = {name: " ".join(corrupted(random, x, share)) for name, x in said.items()}
        paths.append(lines(tmp_path / f"system{number}", texts))
    assert sslspeech.score(*paths[:3]).p_value("wer") > 0.05
    main(["score", *map(str, paths[:2]), str(paths[3]), "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["other"]["wer"] < printed["wer"]
    assert printed["p_values"]["wer"] < 0.001
    assert printed["intervals"]["cer"][0] < printed["cer"] < printed["intervals"]["cer"][1]


def test_what_only_one_side_has_is_named(tmp_path, caplog):
    said = lines(tmp_path / "said", {"a": "one two", "b": "three four"})
    assert sslspeech.score(said, lines(tmp_path / "some", {"a": "one two", "z": "five"})).wer == 50
    assert "have no reference: z" in caplog.text
    assert "count as deleted: b" in caplog.text


@pytest.mark.parametrize(
    ("text", "problem"),
    [("z five", r"\(z\) has no id in common"), ("a x\na y", "line 2"), ("\n", "no transcript")],
)
def test_unusable_hypotheses_are_refused(tmp_path, text, problem):
    (tmp_path / "written").write_text(text)
    with pytest.raises(sslspeech.InputError, match=problem):
        sslspeech.score(lines(tmp_path / "said", {"a": "one"}), tmp_path / "written")


def test_the_page_marks_and_plays_the_errors(tmp_path, capsys):
    reference = write_story(tmp_path / "corrected", "eaf")
    draft = lines(tmp_path / "draft", {"story": "alli puncha nuka mana kan"})
    main(["score", str(reference), str(draft), "--report", str(tmp_path / "errors.html")])
    page = (tmp_path / "errors.html").read_text("utf-8")
    assert re.findall("<mark>(.*?)</mark>", page) == ["ñuka", "nuka"]
    assert page.count("data:audio/wav") == 1
    assert re.search(r"Ben +1 +100.0", capsys.readouterr().out)
