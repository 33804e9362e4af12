"""Every form of corpus, lexicon and transcript gives the same result."""

import json
import unicodedata

import kaldiio
import lhotse
import numpy as np
import pytest
from builders import write_textgrid, write_tones
from praatio import textgrid

from sslspeech import InputError
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.file_names import path_inside
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.data.lexicon import Lexicon, read_lexicon
from sslspeech.data.readers import read_speech
from sslspeech.data.splits import split_utterances
from sslspeech.data.validation import check_corpus
from sslspeech.features.extraction import Precomputed, static_features
from sslspeech.features.mfcc import MFCC
from sslspeech.fsa.graphs.phone_graph import Lang

ROWS = [("one", "ann", "Été, 2; b"), ("two", "bo", "c")]


@pytest.fixture
def audio(tmp_path):
    for seed, (name, speaker, _) in enumerate(ROWS):
        write_tones(tmp_path / "audio" / speaker / f"{name}.wav", seed)
    return tmp_path


def write(path, lines, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), encoding)
    return path


def beside(root, suffix, encoding):
    for name, speaker, text in ROWS:
        write(
            root / "audio" / speaker / f"{name}{suffix}",
            [unicodedata.normalize("NFD", text)],
            encoding,
        )
    return root / "audio"


def textgrids(root):
    for name, speaker, text in ROWS:
        write_textgrid(
            root / "audio" / speaker / f"{name}.TextGrid", {"notes": [], "text": [(0, 1, text)]}
        )
    return root / "audio"


def table(root, mark):
    rows = [mark.join((f"audio/{s}/{n}.wav", f'"{text}"', s)) for n, s, text in ROWS]
    return write(
        root / "list.csv",
        ["My corpus", mark.join(("Audio", "text", "speaker")), *rows],
        "utf-8-sig",
    )


def json_lines(root):
    rows = (
        {"audio_filepath": f"audio/{s}/{n}.wav", "text": text, "speaker": s} for n, s, text in ROWS
    )
    return write(root / "list.jsonl", map(json.dumps, rows))


def kaldi_folder(root, source="audio/{1}/{0}.wav"):
    write(root / "data" / "wav.scp", [f"{row[0]}\t{source.format(*row)}" for row in ROWS])
    write(root / "data" / "utt2spk", [f"{name}  {speaker}" for name, speaker, _ in ROWS])
    return write(root / "data" / "text", [f"{name} {text}" for name, _, text in ROWS]).parent


def lhotse_manifests(root, cuts):
    recordings = [lhotse.Recording.from_file(root / "audio" / s / f"{n}.wav") for n, s, _ in ROWS]
    supervisions = [
        lhotse.SupervisionSegment(n, n, 0, 1, speaker=s, text=text) for n, s, text in ROWS
    ]
    sets = {
        "recordings": lhotse.RecordingSet(recordings),
        "supervisions": lhotse.SupervisionSet(supervisions),
    }
    for name, manifest in (
        {"cuts": lhotse.CutSet.from_manifests(**sets)} if cuts else sets
    ).items():
        manifest.to_file(root / f"my_{name}.jsonl.gz")
    return root / "my_cuts.jsonl.gz" if cuts else root


def sphinx_folder(root):
    (root / "audio").rename(root / "wav")
    return write(
        root / "etc" / "x_train.transcription", [f"<s> {t} </s> ({n})" for n, _, t in ROWS]
    ).parents[1]


FORMS = {
    "txt": lambda root: beside(root, ".txt", "utf-16"),
    "lab": lambda root: beside(root, ".LAB", "utf-8"),
    "TextGrid": textgrids,
    **{f"table {mark!r}": lambda root, mark=mark: table(root, mark) for mark in ",;\t"},
    "JSON Lines": json_lines,
    "Kaldi": kaldi_folder,
    "Lhotse cuts": lambda root: lhotse_manifests(root, True),
    "Lhotse supervisions": lambda root: lhotse_manifests(root, False),
    "Sphinx": sphinx_folder,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_corpus_reads_the_same(audio, form):
    corpus = read_speech(FORMS[form](audio))
    assert [(u.id, u.speaker, u.text) for u in corpus.utterances] == ROWS
    assert ([u.audio.name for u in corpus.utterances], corpus.skipped) == (
        ["one.wav", "two.wav"],
        {},
    )


def test_kaldi_segments(audio):
    folder = kaldi_folder(audio)
    end = len(static_features(read_speech(folder).utterances[0], MFCC())) / 100
    write(folder / "text", ["a x", "orphan y"])
    write(
        folder / "segments",
        ["a one 0.5 -1", f"b\tone\t0.5\t{end + 0.004}", "c one 2 1", "d nine 0 1", "e one 0 9"],
    )
    corpus = read_speech(folder)
    first, second, late = corpus.utterances
    assert (
        len(static_features(first, MFCC()))
        == len(static_features(second, MFCC()))
        == round(100 * end) - 50
    )
    assert corpus.skipped.keys() == {"c", "d", "orphan"}
    assert "segments, line 3" in corpus.skipped["c"]
    with pytest.raises(InputError, match="ends later"):
        static_features(late, MFCC())


def test_a_pipe_runs_only_when_allowed(audio, monkeypatch):
    monkeypatch.chdir(audio)
    folder = kaldi_folder(audio, "touch ran; cat audio/{1}/{0}.wav |")
    with pytest.raises(InputError, match="allow_pipes"):
        read_speech(folder)
    assert not (audio / "ran").exists()
    piped = read_speech(folder, allow_pipes=True).utterances[0].audio
    assert piped.read_bytes() == (audio / "audio" / "ann" / "one.wav").read_bytes()


@pytest.mark.parametrize("form", ["npy", "feats.scp", "feats.ark", "text"])
def test_precomputed_features(tmp_path, form):
    matrices = {
        name: np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32) + i
        for i, name in enumerate("ab")
    }
    if form == "npy":
        for name, matrix in matrices.items():
            np.save(tmp_path / name, matrix)
    else:
        kaldiio.save_ark(
            str(tmp_path / "feats.ark"), matrices, str(tmp_path / "feats.scp"), text=form == "text"
        )
    utterances = read_speech(tmp_path / form if "." in form else tmp_path).utterances
    assert [u.id for u in utterances] == ["a", "b"]
    for utterance in utterances:
        np.testing.assert_allclose(
            static_features(utterance, Precomputed()), matrices[utterance.id], atol=1e-6
        )
    with pytest.raises(InputError, match="is not audio"):
        static_features(utterances[0], MFCC())


def test_a_textgrid_with_a_tier_per_speaker(audio):
    tiers = {"ann": [(0, 0.4, "a"), (0.8, 1, "c")], "bo": [(0.3, 0.7, "b")]}
    write_textgrid(audio / "audio" / "ann" / "one.TextGrid", tiers)
    found = read_speech(audio / "audio" / "ann").utterances
    assert [(u.speaker, u.text, u.start, u.recording) for u in found] == [
        *(("ann", "a", 0, "one"), ("bo", "b", 0.3, "one"), ("ann", "c", 0.8, "one"))
    ]


LEXICONS = {
    "spaces and variants": ";;; a comment\nGÉ  g e\nGÉ(2) g 1 # tone\nMA 1 a\n",
    "tabs and repeats": "# a comment\nGÉ\tɡ e\nMA\t1 a\n\nGÉ\tg 1\n",
    "probabilities": "GÉ 1 g e\nGÉ 1.0 g 1\nMA 1 1 a\n",
    "MFA": "GÉ\t0.5\t0.1\t1.0\t1.0\tg e\nGÉ\t0.5\t0.1\t1.0\t1.0\tg 1\nMA\t1.0\t1 a\n",
    "CSV": "GÉ;g e\n;\nGÉ;g 1\nMA;1 a\n",
    "a header": "Word\tPronunciation\nGÉ\tg e\nGÉ\tg 1\nMA\t1 a\n",
    "named columns": "My words\n,\nIPA, word ,gloss\ng e,GÉ,x y\ng 1, GÉ ,\n1 a,MA,z\n",
    "quoted": '"GÉ"\t"g e"\n"GÉ"\t"g 1"\n"MA"\t"1 a"\n',
    "decomposed": unicodedata.normalize("NFD", "GÉ g e\nGÉ g 1\nMA 1 a\n<s> SIL\n"),
}


@pytest.mark.parametrize("form", LEXICONS)
def test_every_form_of_lexicon_reads_the_same(tmp_path, form):
    lexicon = read_lexicon(write(tmp_path / "lexicon", [LEXICONS[form]], "utf-16"))
    assert lexicon.entries == {"GÉ": [(("g", "e"), 1), (("g", "1"), 1)], "MA": [(("1", "a"), 1)]}


def test_a_word_without_phones_is_named(tmp_path):
    with pytest.raises(InputError, match="line 2: 'b' has no"):
        read_lexicon(write(tmp_path / "lexicon", ["a x", "b"]))
    with pytest.raises(InputError, match="line 3: the word is missing"):
        read_lexicon(write(tmp_path / "lexicon", ["word,phones", "a,x", ",y z"]))


def test_the_tokenizer(tmp_path, caplog):
    lexicon = read_lexicon(
        write(
            tmp_path / "x",
            ["U.S. a", "DON'T b", "WELL c", "KNOWN d", "Polish e", "polish f", "gé g"],
        )
    )
    text = "<s> “Don’t,” u.s. well-known 'well' Polish polish POLISH ɡe\u0301 [dog barks] Zzz!"
    assert lexicon.tokenize(text) == [
        *(
            "DON'T",
            "U.S.",
            "WELL",
            "KNOWN",
            "WELL",
            "Polish",
            "polish",
            "polish",
            "gé",
            "[dog_barks]",
            "zzz",
        )
    ]
    assert "Polish, polish" in caplog.text


def test_graphemes_keep_their_marks():
    (pronunciation,) = Lexicon.of_graphemes(["Ŋɔ̃ː'a."]).entries["ŋɔ̃ː'a"]
    assert pronunciation.phones == ("ŋ", "ɔ̃ː", "'", "a")


def test_textgrids_keep_text_as_text(tmp_path):
    segments = [
        Segment(0.1, 0.3, 'say "ʃ"'),
        Segment(0.3, 0.5 + 1e-9, "<b>"),
        Segment(0.9, 1.2, "!"),
    ]
    write(tmp_path / "a.TextGrid", [format_textgrid({"words": segments, "empty": []}, 1.0)])
    tier = textgrid.openTextgrid(str(tmp_path / "a.TextGrid"), False, "error").getTier("words")
    assert [tuple(entry) for entry in tier.entries] == [
        (0.1, 0.3, 'say "ʃ"'),
        (0.3, 0.5, "<b>"),
        (0.9, 1.0, "!"),
    ]


@pytest.mark.parametrize("name", ["../../x", "/etc/x", "a/../..", "..", "C:\\x", ""])
def test_an_id_never_leads_out_of_the_folder(tmp_path, name):
    assert tmp_path in path_inside(tmp_path, name, ".TextGrid").resolve().parents


def test_checks_list_every_problem(audio):
    folder = beside(audio, ".txt", "utf-8")
    write(folder / "bo" / "two.txt", ["c " * 500])
    write_tones(folder / "bo" / "bare.wav", 0)
    write(folder / "bo" / "broken.wav", ["no"])
    write(folder / "bo" / "broken.txt", ["c"])
    found = check_corpus(read_speech(folder), Lexicon.of_phones("bc"), None, 1000)
    assert {name for name, _ in found.problems} == {"two", "bare", "broken", "été", "2"}
    assert found.facts["utterances"] == "4, of which 3 transcribed"


def test_held_out_speakers_are_disjoint(tmp_path):
    utterances = [Utterance(str(i), tmp_path, str(i % 20)) for i in range(200)]
    speakers = [{u.speaker for u in part} for part in split_utterances(utterances, 0.1, 0.2, 0)]
    assert ([len(x) for x in speakers], len(set.union(*speakers))) == ([14, 2, 4], 20)


def test_kaldi_paths_may_be_relative_to_the_folder_or_to_the_working_directory(audio, monkeypatch):
    assert len(read_speech(kaldi_folder(audio, "../audio/{1}/{0}.wav")).utterances) == 2
    monkeypatch.chdir(audio / "audio")
    assert len(read_speech(kaldi_folder(audio, "{1}/{0}.wav")).utterances) == 2


def test_unknown_words_are_counted_and_listed(caplog):
    lang = Lang.for_training(Lexicon.of_phones("ab"), {"a", "b"})
    assert lang.warn_of_unknown("axyx") == {"x": 2, "y": 1}
    assert "x (2), y (1)" in caplog.text


def test_the_order_of_files_changes_no_dither(audio, tmp_path, monkeypatch):
    utterances, found = read_speech(audio / "audio").utterances, []
    for order in (1, -1):
        monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / f"cache{order}"))
        found.append({u.id: static_features(u, MFCC()).tolist() for u in utterances[::order]})
    assert found[0] == found[1]
