"""Lists without a header, and lists whose audio is not where they say."""

import json

import lhotse
import pytest
from builders import write_tones

from sslspeech import InputError
from sslspeech.data.readers import read_speech

TEXTS = ["eleven seventeen fifty one", "go", "rubout g m e f three nine", "yes please"]
SPEAKERS = ["amina", "amina", "jean", "jean"]
COLUMNS = {
    "path": [f"wavs/{n}.wav" for n in range(4)],
    "id": list("0123"),
    "text": TEXTS,
    "raw": ["11 seventeen fifty-one.", "Go!", "Rubout G M E F 3 nine", "Yes, please."],
    "chinese": ["今天下雨了", "你好", "我们明天去北京", "请喝水"],
    "word": ["uno", "dos", "tres", "cuatro"],
    "command": ["turn it on", "turn it off", "turn it on", "turn it off"],
    "answer": ["yes", "no", "no", "yes"],
    "french": ["onze dix-sept cinquante et un", "allez", "effacer le numéro trois", "oui merci"],
    "name": SPEAKERS,
    "full_name": ["Amina Diallo", "Amina Diallo", "Jean Ngouabi", "Jean Ngouabi"],
    "number": list("0011"),
    "hash": [f"{n:064x}f" for n in (0, 0, 1, 1)],
    "language": ["en"] * 4,
    "languages": ["en", "fr", "de", "en"],
    "seconds": ["1.5", "2.25", "1.5", "3.0"],
    "end": ["2.5", "3.25", "2.5", "4.0"],
    "samples": ["16000", "24000", "31000", "8000"],
    "gender": list("ffmm"),
    "blank": [""] * 4,
}


def recordings(root, *names):
    for name in names:
        write_tones(root / name, 0, 1)


def listing(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines), "utf-8")
    return path


def headless(root, layout, mark="|"):
    recordings(root, *COLUMNS["path"])
    rows = zip(*(COLUMNS[name] for name in layout.split()), strict=True)
    return listing(root / "voice.list", map(mark.join, rows))


@pytest.mark.parametrize("mark", "|\t")
@pytest.mark.parametrize(
    ("layout", "text", "speaker"),
    [
        ("path text name", "text", "name"),
        ("path text number", "text", "number"),
        ("path name text", "text", "name"),
        ("id number text", "text", "number"),
        ("name path text", "text", "name"),
        ("path text full_name", "text", "full_name"),
        ("path hash text", "text", "hash"),
        ("path text language name", "text", "name"),
        ("path name languages text", "text", "name"),
        ("path text samples seconds gender number", "text", "number"),
        ("path raw text name blank", "text", "name"),
        ("path chinese name", "chinese", "name"),
        ("path command name", "command", "name"),
        ("path word language", "word", "language"),
        ("id raw text", "text", None),
        ("path raw text seconds", "text", None),
        ("path answer", "answer", None),
    ],
)
def test_columns_are_told_by_what_they_hold(tmp_path, mark, layout, text, speaker):
    corpus = read_speech(headless(tmp_path, layout, mark))
    assert [(u.id, u.text) for u in corpus.utterances] == list(
        zip("0123", COLUMNS[text], strict=True)
    )
    unnamed = [tmp_path.name] * 4 if mark == "|" else list("0123")
    assert [u.speaker for u in corpus.utterances] == COLUMNS.get(speaker, unnamed)
    assert not corpus.concerns


@pytest.mark.parametrize(
    ("layout", "problem"),
    [
        ("path text name french", r"2 \('eleven.* and 4 \('onze.* could each be the transcript"),
        ("path answer name", r"2 \('yes'\) and 3 \('amina'\) could each be the transcript"),
        ("path blank name", "could each be the transcript"),
        ("path seconds end text", r"2 \('1.5'\) and 3 \('2.5'\) could be times"),
    ],
)
def test_columns_that_cannot_be_told_apart_are_named(tmp_path, layout, problem):
    with pytest.raises(InputError, match=problem):
        read_speech(headless(tmp_path, layout))


def test_a_bar_in_a_text_loses_no_words_in_silence(tmp_path):
    path = headless(tmp_path, "path text name")
    path.write_text(path.read_text().replace("yes please", "yes|please"))
    assert "line 4: more cells" in read_speech(path).skipped["wavs/3.wav"]


def test_a_spreadsheets_quotes_title_and_blank_rows_change_nothing(tmp_path):
    path = headless(tmp_path, "path text name")
    clean = read_speech(path)
    quoted = ('"' + line.replace("|", '"|"') + '"' for line in path.read_text().split("\n"))
    corpus = read_speech(listing(path, ["My voice", *quoted, "||"]))
    assert (corpus.utterances, corpus.skipped) == (clean.utterances, {})


def test_fleurs(tmp_path):
    subsets = {"train": [0, 1], "dev": [2], "test": [3]}
    for subset, numbers in subsets.items():
        rows = []
        for name, n in enumerate(numbers):  # The subsets' files have the same names.
            recordings(tmp_path, f"xx/audio/{subset}/{name}.wav")
            letters = " ".join(TEXTS[n].replace(" ", "|") + "|")
            rows.append(f'7\t{name}.wav\t"{COLUMNS["raw"][n]}\t{TEXTS[n]}\t{letters}\t800\tMALE')
        listing(tmp_path / "xx" / f"{subset}.tsv", rows)
    for root in (tmp_path, tmp_path / "xx"):
        corpus = read_speech(root)
        assert {u.text: (u.subset, u.audio.parent.name) for u in corpus.utterances} == {
            **dict.fromkeys(TEXTS[:2], ("train", "train")),
            TEXTS[2]: ("development", "dev"),
            TEXTS[3]: ("test", "test"),
        }
        assert not corpus.concerns
    table = read_speech(tmp_path / "xx" / "train.tsv").utterances
    assert [(u.text, u.gender, u.speaker) for u in table] == [
        (TEXTS[0], "m", "0"),
        ("go", "m", "1"),
    ]
    (tmp_path / "xx/audio/train/0.wav").unlink()
    (tmp_path / "xx/audio/dev/0.wav").unlink()
    assert list(read_speech(tmp_path / "xx" / "train.tsv").skipped) == ["0.wav"]


def manifest(path, *names):
    return listing(path, (json.dumps({"audio_filepath": name, "text": "go"}) for name in names))


def found(root, path):
    return [u.audio.relative_to(root).as_posix() for u in read_speech(path).utterances]


@pytest.mark.parametrize(
    ("place", "listed"),
    [
        ("moved.json", "/old/disk/corpus/takes/{}/{}.wav"),
        ("moved.json", "D:\\Corpus\\TAKES\\{}\\{}.WAV"),
        ("moved.json", "../../renamed/{}/{}.flac"),
        ("lists/v1/deep.json", "takes/{}/{}.wav"),
        ("lists/bare.json", "{}/{}"),
    ],
)
def test_audio_is_found_by_the_last_parts_of_its_path(tmp_path, place, listed):
    files = ["takes/ann/1.wav", "takes/bo/1.wav", "takes/bo/2.wav"]
    recordings(tmp_path, *files)
    names = (listed.format(*pair) for pair in (("ann", 1), ("bo", 1), ("bo", 2)))
    assert found(tmp_path, manifest(tmp_path / place, *names)) == files


def test_bare_names_and_other_toolkits_lists(tmp_path):
    recordings(tmp_path, "wavs/a.wav")
    assert found(tmp_path, manifest(tmp_path / "lists/bare.json", "a.wav")) == ["wavs/a.wav"]
    kaldi = listing(tmp_path / "data/local/train/wav.scp", ["a /old/wavs/a.wav"])
    assert found(tmp_path, kaldi.parent) == ["wavs/a.wav"]
    cut = lhotse.Recording.from_file(tmp_path / "wavs/a.wav").to_cut().to_dict()
    cut["recording"]["sources"][0]["source"] = "/old/wavs/a.wav"
    assert found(tmp_path, listing(tmp_path / "cuts.jsonl", [json.dumps(cut)])) == ["wavs/a.wav"]


def test_files_that_fit_equally_are_named(tmp_path):
    recordings(tmp_path, "ann/1.wav", "bo/1.wav")
    with pytest.raises(InputError, match=r"several fit it equally: .*ann.1.wav, .*bo.1.wav"):
        read_speech(manifest(tmp_path / "list.json", "/old/1.wav"))


@pytest.mark.parametrize("start", ["", "/old/disk/"])
@pytest.mark.parametrize("lost", ["ann/2.wav", "cy/2.wav", "cy/1.wav"])
def test_a_lost_file_is_not_replaced_by_another_of_its_name(tmp_path, start, lost):
    recordings(tmp_path, "ann/1.wav", "bo/2.wav")
    corpus = read_speech(manifest(tmp_path / "list.json", f"{start}ann/1.wav", start + lost))
    assert [u.audio.parent.name for u in corpus.utterances] == ["ann"]
    assert "there is no file" in corpus.skipped[start + lost]


def test_one_file_is_not_taken_for_two_and_another_corpus_is_not_searched(tmp_path):
    recordings(tmp_path, "first/takes/1.wav")
    for path in (
        manifest(tmp_path / "first/list.json", "/old/ann/1.wav", "/old/bo/1.wav"),
        manifest(tmp_path / "second/list.json", "takes/1.wav"),
    ):
        with pytest.raises(InputError, match="there is no file"):
            read_speech(path)
