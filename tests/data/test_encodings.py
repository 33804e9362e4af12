"""A corpus's code page is guessed once, from all that is known; a doubtful one stops the run."""

import pytest
from builders import write_tones

from sslspeech import InputError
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
def test_short_files_are_read_in_one_code_page(tmp_path, caplog, page, texts):
    corpus = read_speech(corpus_of(tmp_path, [text.encode(page) for text in texts]))
    assert [u.text for u in corpus.utterances] == texts
    assert caplog.text.count("not Unicode") == 1


def test_a_doubtful_page_is_refused_until_an_option_or_the_lexicon_settles_it(tmp_path):
    folder = corpus_of(tmp_path / "corpus", ["kăta".encode("cp1250")])
    with pytest.raises(InputError, match=r"0.txt: .*kãta.*kăta.*data.encoding or --encoding"):
        read_speech(folder)
    (tmp_path / "lexicon").write_text("kăta k a t a\n", "utf-8")
    for option in (
        {"encoding": "cp1250"},
        {"lexicon": tmp_path / "lexicon"},
        {"known_words": ["KĂTA"]},
    ):
        assert read_speech(folder, **option).utterances[0].text == "kăta"


def test_a_lexicon_shares_the_corpuss_page(tmp_path):
    folder = corpus_of(tmp_path / "corpus", ["kăta".encode("cp1250")])
    (tmp_path / "lexicon").write_text("kăta k a\nştiinţă s t\nţară t a\nşi s i\n", "cp1250")
    corpus = read_speech(folder, lexicon=tmp_path / "lexicon")
    assert corpus.utterances[0].text in read_lexicon(tmp_path / "lexicon", corpus.encoding).entries
    assert corpus.encoding == "cp1250"


def test_unicode_files_among_legacy_ones_stay_as_they_are(tmp_path):
    folder = corpus_of(
        tmp_path, ["été".encode(x) for x in ("cp1252", "utf-8", "utf-16", "utf-16-le")]
    )
    for encoding in (None, "cp1252"):
        assert {u.text for u in read_speech(folder, encoding=encoding).utterances} == {"été"}


def test_files_in_different_pages_are_refused(tmp_path):
    texts = ["мы идём домой через поле".encode("cp1251")] * 2 + ["déjà l'été".encode("cp1252")]
    with pytest.raises(InputError, match=r"2.txt looks like cp1252"):
        read_speech(corpus_of(tmp_path, texts))
