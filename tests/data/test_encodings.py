"""Unicode is read as it is. A code page is never guessed: it is named, or the run stops."""

import pytest
from builders import write_tones

from sslspeech import InputError, read_arpa
from sslspeech.data.lexicon import read_lexicon
from sslspeech.data.readers import read_speech


def corpus_of(folder, texts):
    for index, raw in enumerate(texts):
        write_tones(folder / f"{index}.wav", index, 1)
        (folder / f"{index}.txt").write_bytes(raw)
    return folder


@pytest.mark.parametrize(
    ("page", "texts"),
    [
        ("cp1252", ["où ça", "l’été", "à"]),
        ("cp1252", ["niño", "él llegó", "¿qué?"]),
        ("cp1252", ["Tür", "groß"]),
        ("cp1250", ["řeka", "můj dům", "černý čaj"]),
        ("cp1254", ["ağaç", "kapı"]),
        ("cp1251", ["да", "вода", "Я иду"]),
        ("koi8_r", ["да", "вода", "Я иду"]),
        ("cp1253", ["ναι", "το νερό"]),
        ("cp1256", ["نعم", "الماء بارد"]),
        ("cp874", ["น้ำ", "กินข้าว"]),
        ("gbk", ["好", "下雨了", "猫", "一"]),
        ("big5", ["好", "下雨了", "這隻貓"]),
        ("cp949", ["네", "비가 와요", "물"]),
        ("cp932", ["はい", "雨です"]),
    ],
)
def test_a_code_page_stops_the_run_until_it_is_named(tmp_path, page, texts):
    folder = corpus_of(tmp_path, [b"plain", *(text.encode(page) for text in texts)])
    with pytest.raises(InputError, match=r"1\.txt, line 1: .*data.encoding or --encoding"):
        read_speech(folder)
    assert [u.text for u in read_speech(folder, encoding=page).utterances] == ["plain", *texts]


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("list.csv", "audio,text\n0.wav,São", "list.csv"),
        ("list.txt", "\n0.wav|São", "list.txt"),
        ("list.jsonl", '\n{"audio": "0.wav", "text": "São"}', "list.jsonl"),
        ("metadata.csv", "\n0|São", ""),
        ("0.srt", "00:00:00,000 --> 00:00:00,100\nSão", ""),
        ("text", "\n0 São", ""),
    ],
)
def test_no_layout_skips_a_file_for_its_code_page(tmp_path, name, text, named):
    write_tones(tmp_path / "0.wav", 0)
    (tmp_path / name).write_text(text, "cp1252")
    if name == "text":
        (tmp_path / "wav.scp").write_text("0 0.wav")
    with pytest.raises(InputError, match=rf"^\S*{name}, line 2: .*--encoding$"):
        read_speech(tmp_path / named)
    assert [u.text for u in read_speech(tmp_path / named, encoding="cp1252").utterances] == ["São"]


def test_a_lexicon_and_a_language_model_are_not_guessed_either(tmp_path):
    (tmp_path / "lexicon").write_text("kăta k a t a\n", "cp1250")
    arpa = "\\data\\\nngram 1=3\n\\1-grams:\n-99 <s>\n-0.3 </s>\n-0.3 kăta\n\\end\\\n"
    (tmp_path / "lm").write_text(arpa, "cp1250")
    for read, name in ((read_lexicon, "lexicon"), (read_arpa, "lm")):
        with pytest.raises(InputError, match=f"{name}, line .*--encoding"):
            read(tmp_path / name)
    assert "kăta" in read_lexicon(tmp_path / "lexicon", "cp1250").entries
    assert "kăta" in read_arpa(tmp_path / "lm", "cp1250").words


@pytest.mark.parametrize(("page", "text"), [("cp1252", "été"), ("cp1251", "да"), ("gbk", "下雨")])
def test_unicode_files_among_legacy_ones_stay_as_they_are(tmp_path, page, text):
    names = (page, "utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be")
    folder = corpus_of(tmp_path, [f"a {text}".encode(name) for name in names])
    assert [u.text for u in read_speech(folder, encoding=page).utterances] == [f"a {text}"] * 7


@pytest.mark.parametrize(
    ("page", "problem"), [("cp12", "unknown encoding"), ("gbk", "not valid gbk")]
)
def test_a_wrong_page_stops_the_run(tmp_path, page, problem):
    with pytest.raises(InputError, match=rf"^\S*1.txt.*{problem}|^\S*0.txt: {problem}"):
        read_speech(corpus_of(tmp_path, [b"plain", "l'été".encode("cp1252")]), encoding=page)
