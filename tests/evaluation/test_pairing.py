"""`score` pairs what users bring with certainty, or says why it cannot."""

import json
import re
import shutil
import subprocess

import jiwer
import numpy as np
import pytest
from elan_files import write_elan

import sslspeech
from sslspeech import InputError
from sslspeech.evaluation import sclite
from sslspeech.evaluation.sclite import sclite_alignment

WORDS = [
    "we",
    "walked",
    "to",
    "the",
    "river",
    "nobody",
    "saw",
    "a",
    "boat",
    "rain",
    "fell",
    "all",
    "night",
    "children",
    "sang",
]
NEEDS_SCLITE = pytest.mark.skipif(not shutil.which("sctk"), reason="needs sctk")


@pytest.fixture
def counted(tmp_path):
    """Scores two texts as files with these suffixes, and gives (errors, words)."""

    def count(said, written, suffixes=(".txt", ".txt"), measure="wer", **options):
        paths = tmp_path / f"ref{suffixes[0]}", tmp_path / f"hyp{suffixes[1]}"
        for path, text in zip(paths, (said, written), strict=True):
            path.write_text(text + "\n", "utf-8")
        return sslspeech.score(*paths, **options).count(measure)

    return count


def by_sclite(folder, arguments):
    command = f"sctk sclite {arguments} -e utf-8 -o rsum stdout".split()
    output = subprocess.check_output(command, cwd=folder, text=True, stderr=subprocess.DEVNULL)
    _, size, *_, errors, _ = map(int, re.findall(r"\d+", re.search(r"\| *Sum .*", output)[0]))
    return errors, size


def noisy(random, words, share=0.2):
    return [str(random.choice(WORDS)) if random.random() < share else x for x in words]


def test_lines_without_ids_are_counted_as_jiwer_counts_them(counted):
    random = np.random.default_rng(0)
    said = [random.choice(WORDS, 6).tolist() for _ in range(40)]
    references = [" ".join(words) for words in said]
    hypotheses = [" ".join(noisy(random, words)[: random.integers(5, 7)]) for words in said]
    hypotheses[3] = hypotheses[-1] = ""
    errors, size = counted("\n".join(references), "\n".join(hypotheses))
    assert errors / size == pytest.approx(jiwer.wer(references, hypotheses))
    errors, size = counted("\n".join(references), "\n".join(hypotheses), measure="cer")
    assert errors / size == pytest.approx(jiwer.cer(references, hypotheses), abs=0.005)


def test_first_words_that_could_be_ids_are_refused_until_that_is_said(counted):
    assert counted("we walked\nnobody saw", "we talked\nsomebody saw") == (2, 4)
    with pytest.raises(InputError, match="--ids or --no-ids"):
        counted("we walked\nnobody saw", "we talked\nnobody saw")
    assert counted("we walked\nnobody saw", "we talked\nnobody saw", ids=False) == (1, 4)
    assert counted("we walked\nnobody saw", "we talked\nnobody saw", ids=True) == (1, 2)
    with pytest.raises(InputError, match="has 1 lines without ids, and the reference has 2"):
        counted("the boat\nthe rain", "the boat")


def test_sphinxs_scores_do_not_hide_its_ids(counted):
    assert counted(
        "we walked (a-1)\nrain fell (a-2)", "rain fall (a-2 -61)\nwe walked (a-1 -7)"
    ) == (1, 4)


def test_alternatives_take_the_best_fit_and_a_tag_stays_a_noise(counted):
    said = "it was { okay / ok } {laughs} (a-1)\n{ { a / the } boat / it } { um / @ } sank (a-2)"
    assert counted(said, "it was ok (a-1)\nthe goat sank (a-2)") == (1, 6)


@NEEDS_SCLITE
def test_alternatives_are_counted_as_sclite_counts_them(counted, tmp_path):
    random = np.random.default_rng(0)
    said, written = [], []
    for number in range(200):
        first, a, b, c, last = random.choice(WORDS, 5, replace=False)
        said.append(f"{first} {{ {a} / {b} {c} / @ }} {last} (s-{number})")
        middle = [[a], [b, c], []][number % 3]
        written.append(f"{' '.join([*noisy(random, [first]), *middle, last])} (s-{number})")
    ours = counted("\n".join(said), "\n".join(written), (".trn", ".trn"))
    assert ours == by_sclite(tmp_path, "-r ref.trn trn -h hyp.trn trn -i rm")


@NEEDS_SCLITE
def test_stm_and_ctm_are_counted_as_sclite_counts_them(counted, tmp_path):
    random = np.random.default_rng(0)
    segments, words = [], []
    for place in ("tape1 A", "tape1 B", "tape2 A"):
        for start in range(0, 100, 5):
            said = random.choice(WORDS, 4).tolist()
            text = "IGNORE_TIME_SEGMENT_IN_SCORING" if start == 20 else " ".join(said)
            segments.append(f"{place} ana {start} {start + 4}.0 <o,f0,female> {text}")
            heard = noisy(random, [*said, "rain"][: random.integers(3, 6)])
            words += [f"{place} {start + n} 0.9 {word}" for n, word in enumerate(heard)]
    ours = counted("\n".join(segments), "\n".join(words), (".stm", ".ctm"))
    assert ours == by_sclite(tmp_path, "-r ref.stm stm -h hyp.ctm ctm")


def test_a_ctms_channels_are_never_merged(counted):
    assert counted("tape1 we walked", "tape1 1 1 1 walked\ntape1 1 0 1 we", (".txt", ".ctm")) == (
        0,
        2,
    )
    with pytest.raises(InputError, match="several channels"):
        counted("tape1 we walked", "tape1 A 0.0 1 we\ntape1 B 1.0 1 walked")


@pytest.mark.parametrize(
    ("said", "written", "expected"),
    [
        ("请把这个file发给老师", "请把 这个 file 发给 老板", (1, 9)),
        ("ฉันกินข้าว", "ฉัน กิน น้ำ", (3, 7)),
    ],
)
def test_each_letter_of_a_script_without_spaces_is_a_token(counted, said, written, expected):
    assert counted(f"u1 {said}", f"u1 {written}") == expected
    spaces_alone = counted(f"u1 {written}", f"u1 {written.replace(' ', '')}", measure="cer")
    assert spaces_alone.errors == 0


@pytest.mark.parametrize("share", [0.1, 0.6, 1.0])
def test_a_long_text_is_aligned_in_blocks_with_the_same_count(share, monkeypatch):
    random = np.random.default_rng(0)
    said = random.choice(WORDS, 3000).tolist()
    written = [word for word in noisy(random, said, share) if random.random() > 0.05]
    whole = sum(x != y for x, y in sclite_alignment(said, written))
    monkeypatch.setattr(sclite, "BLOCK_TOKENS", 200)
    assert len(list(sclite._blocks(*(sclite._numbered(x, {}) for x in (said, said))))) > 4
    pairs = sclite_alignment(said, written)
    assert ([x for x, _ in pairs if x], [y for _, y in pairs if y]) == (said, written)
    assert sum(x != y for x, y in pairs) == pytest.approx(whole, rel=0.01 * (share > 0.1))


def test_lines_are_not_paired_by_ids_that_have_shifted(tmp_path):
    texts = [" ".join(WORDS[n : n + 3]) for n in range(0, 15, 3)]
    lines = tmp_path / "drafts.txt"
    lines.write_text("".join(f"story-{n:04d} {x}\n" for n, x in enumerate(texts, 1)))
    recut = ["we", "walked to", *texts[1:3], " ".join(texts[3:])]
    reference = write_elan(
        tmp_path / "story.eaf", {"Ana": [(n, n + 1, x) for n, x in enumerate(recut)]}
    )
    assert sslspeech.score(reference, lines).count("wer") == (0, 15)
    write_elan(reference, {"Ana": [(n, n + 1, x * (n < 4)) for n, x in enumerate(recut)]})
    with pytest.raises(InputError, match="cut anew"):
        sslspeech.score(reference, lines)
    write_elan(reference, {"Ana": [(n, n + 1, x * (n < 2)) for n, x in enumerate(texts)]})
    assert sslspeech.score(reference, lines).count("wer") == (0, 6)
    lines.write_text(f"story {' '.join(texts)}")
    with pytest.raises(InputError, match="only a part of it is checked"):
        sslspeech.score(reference, lines)


def test_hypotheses_in_unchecked_speech_are_left_out_by_their_times(tmp_path):
    said = [(0, 2, "we walked"), (2, 4, ""), (4, 6, "rain fell"), (6, 8, "all night")]
    reference = write_elan(tmp_path / "story.eaf", {"Ana": said})
    words = enumerate(
        ["we", "talked", "to", "the", "rain", "fell", "all", "night", "children", "sang"]
    )
    (tmp_path / "words.ctm").write_text(
        "".join(f"story 1 {n + 2 * (n > 7)} 1 {x}\n" for n, x in words)
    )
    assert sslspeech.score(reference, tmp_path / "words.ctm").count("wer") == (1, 6)
    (tmp_path / "other").mkdir()
    cut = [(0, 3.9, "we talked to the"), (4, 5, "rain"), (5, 8, "fell all nite"), (20, 22, "sang")]
    scores = sslspeech.score(reference, write_elan(tmp_path / "other" / "story.eaf", {"x": cut}))
    assert scores.count("wer") == (1, 4)


def test_nemos_predictions_are_the_hypotheses_and_need_no_audio(counted, tmp_path):
    rows = [("/far/a.wav", "we walked home", "we talked home"), ("/far/b.wav", "rain fell", "rain")]
    keys = ("audio_filepath", "text", "pred_text")
    said, written = (
        "\n".join(json.dumps(dict(zip(keys[:count], row, strict=False))) for row in rows)
        for count in (2, 3)
    )
    assert counted(said, written, (".json", ".json")) == (2, 5)
    assert sslspeech.score(tmp_path / "hyp.json", tmp_path / "hyp.json").count("wer") == (2, 5)
    with pytest.raises(InputError, match="both reference and hypothesis"):
        sslspeech.score(tmp_path / "ref.json", tmp_path / "ref.json")
    assert counted("a.wav|we walked|ana\nb.wav|rain fell|ben", "a we walked\nb rain") == (1, 4)
