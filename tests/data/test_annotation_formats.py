"""ELAN, Transcriber, CHAT, subtitles and timed labels give their speech, and no markup."""

from contextlib import suppress

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.data.annotations.files import read_tiers
from sslspeech.data.corpus import Segment
from sslspeech.data.readers import read_speech

TURNS = [("Ana", 0.5, 2.0, "núse [laughs] tesu"), ("Ben", 2.5, 4.0, "mo & pa")]


def aligned(key, first, last, text):
    times = f'TIME_SLOT_REF1="t{first}" TIME_SLOT_REF2="t{last}"'
    value = f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE>"
    return f'<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="{key}" {times}>{value}</ALIGNABLE_ANNOTATION></ANNOTATION>'  # noqa: E501


def referring(key, parent, text, previous=None):
    links = f'ANNOTATION_REF="{parent}"' + f' PREVIOUS_ANNOTATION="{previous}"' * bool(previous)
    value = f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE>"
    return f'<ANNOTATION><REF_ANNOTATION ANNOTATION_ID="{key}" {links}>{value}</REF_ANNOTATION></ANNOTATION>'  # noqa: E501


def elan(tiers, media="talk.wav", origin=0):
    times = enumerate((500, 2000, 2500, 4000))
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{n}" TIME_VALUE="{x}"/>' for n, x in times)
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<ANNOTATION_DOCUMENT><HEADER>
<MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/tapes/{media}" TIME_ORIGIN="{origin}"/></HEADER>
<TIME_ORDER>{slots}<TIME_SLOT TIME_SLOT_ID="t9"/></TIME_ORDER>
{"".join(f"<TIER {head}>{''.join(own)}</TIER>" for head, own in tiers.items())}
</ANNOTATION_DOCUMENT>"""


PLAIN_TIERS = {
    'TIER_ID="sens" PARENT_REF="one"': [referring("r", "a", "the goat left")],
    'TIER_ID="one" PARTICIPANT="Ana"': [aligned("a", 0, 1, "núse [laughs]\ntesu")],
    'TIER_ID="Ben"': [aligned("b", 2, 3, "mo &amp; pa")],
}
TOOLBOX_TIERS = {
    'TIER_ID="ref@Ana"': [aligned("a", 0, 1, "goat.001")],
    'TIER_ID="tx@Ana" PARENT_REF="ref@Ana"': [
        referring("w3", "a", "tesu", "w2"),
        referring("w1", "a", "núse"),
        referring("w2", "a", "[laughs]", "w1"),
    ],
    'TIER_ID="ge@Ana" PARENT_REF="tx@Ana"': [referring("g", "w1", "goat")],
    'TIER_ID="ft@Ana" PARENT_REF="ref@Ana"': [referring("f", "a", "the goat left")],
    'TIER_ID="tx@Ben"': [aligned("b", 2, 3, "mo &amp; pa")],
    'TIER_ID="words@Ben" PARENT_REF="tx@Ben"': [aligned("c", 2, 9, "mo"), aligned("d", 9, 3, "pa")],
}
TRANSCRIBER = """<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE Trans SYSTEM "trans-14.dtd">
<Trans audio_filename="talk"><Speakers><Speaker id="a" name="Ana"/><Speaker id="b" name="Ben"/>
</Speakers><Episode><Section><Turn speaker="a b" startTime="0" endTime="4"><Sync time="0"/>
<Sync time="0.5"/><Who nb="1"/>núse <Event desc="laughs" type="noise"/><Comment desc="softly"/>
<Event desc="fr" type="language" extent="next"/>tesu
<Sync time="2"/><Sync time="2.5"/><Who nb="2"/>mo &amp; pa</Turn></Section></Episode></Trans>"""
FILES = {
    "plain.eaf": elan(PLAIN_TIERS),
    "toolbox.eaf": elan(TOOLBOX_TIERS),
    "x.trs": TRANSCRIBER,
    "export.txt": "Ana\t\t00:00:00.500\t0.5\t00:00:02.000\t2.0\t1.5\tnúse [laughs] tesu\n"
    "Ben\t\t00:00:02.500\t2.5\t00:00:04.000\t4.0\t1.5\tmo & pa\n"
    "Ben\t\t00:00:04.500\t4.5\t00:00:05.000\t5.0\t0.5\t\n"
    "gloss\t\t00:00:00.500\t0.5\t00:00:02.000\t2.0\t1.5\tthe goat left\n",
    "names.srt": "1\n00:00:00,500 --> 00:00:02,000\n{\\an8}Ana: <b>núse</b> (laughs)\ntesu\n\n"
    '2\n00:00:02,500 --> 00:00:04,000 X1:1\n- Ben: <font color="red">mo & pa</font>\n',
    "x.vtt": "WEBVTT - a title\n\nSTYLE\n::cue { color: red }\n\nfirst\n00:00.500 --> 00:02.000\n"
    "<v.loud Ana>núse <00:01.000><c>[laughs]</c> tesu</v>\n\nNOTE not spoken\n\n"
    "7\n0:00:02.500 --> 0:00:04.000 line:0\n<v Ben>mo &amp; pa\n",
}


def saved(folder, name, text, encoding="utf-8"):
    soundfile.write(folder / "talk.wav", np.zeros(16000 * 6), 16000)
    (folder / name).write_text(text, encoding, newline="\r\n")
    return folder / name


def turns(path):
    return [(u.speaker, u.start, u.end, u.text) for u in read_speech(path).utterances]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_format_reads_the_same_in_a_folder_or_named_directly(tmp_path, name, encoding):
    path = saved(tmp_path, "talk." + name.partition(".")[2], FILES[name], encoding)
    assert turns(tmp_path) == turns(path) == turns(tmp_path / "talk.wav") == TURNS
    assert not read_speech(tmp_path).concerns


def test_elan_keeps_every_tier_and_shares_out_times_that_it_lacks(tmp_path):
    tiers = {x.name: x for x in read_tiers(saved(tmp_path, "talk.eaf", FILES["toolbox.eaf"]))}
    assert (tiers["ge@Ana"].segments, tiers["ge@Ana"].parent) == (
        (Segment(0.5, 1, "goat"),),
        "tx@Ana",
    )
    assert tiers["words@Ben"].segments == (Segment(2.5, 3.25, "mo"), Segment(3.25, 4, "pa"))
    assert [u.words for u in read_speech(tmp_path).utterances] == [(), ()]


def test_elan_finds_its_media_and_their_offset(tmp_path):
    path = saved(tmp_path, "second draft.eaf", elan(PLAIN_TIERS, "Talk.WAV", 1500))
    assert (
        turns(tmp_path) == turns(path) == [(s, a + 1.5, b + 1.5, text) for s, a, b, text in TURNS]
    )
    with pytest.raises(InputError, match="no recording beside it"):
        read_speech(saved(tmp_path, "other.eaf", elan(PLAIN_TIERS, "other.wav")))


def test_a_declared_encoding_is_followed(tmp_path, caplog):
    saved(tmp_path, "talk.trs", TRANSCRIBER.replace("UTF-8", "ISO-8859-1"), "latin-1")
    assert turns(tmp_path) == TURNS
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    "doctype", ['[<!ENTITY x "aa">]', '[<!ENTITY x SYSTEM "words.ent">]', 'SYSTEM "own.dtd"']
)
def test_xml_entities_are_neither_expanded_nor_fetched(tmp_path, doctype):
    (tmp_path / "words.ent").write_text("aa")
    (tmp_path / "own.dtd").write_text('<!ENTITY x "aa">')
    text = TRANSCRIBER.replace('SYSTEM "trans-14.dtd"', doctype).replace("tesu", "&x;")
    with pytest.raises(InputError, match=r"talk.trs, line \d: XML entities"):
        read_tiers(saved(tmp_path, "talk.trs", text))


CHAT = """@UTF8
@Begin
@Participants:\tCHI Child, MOT Mother
*CHI:\t<I want> [/] I wanna [: want to] &-um (.) go
\t&=laughs xxx ice+cream [= points] +... \x15500_2000\x15
%mor:\tpro|I v|want
*MOT:\twhere (a)bout ?
*MOT:\t0 . \x153000_3100\x15
*MOT:\there .
*MOT:\tnow ! \x153100_4000\x15
@End
"""


def test_chat_gives_what_is_audible(tmp_path):
    saved(tmp_path, "talk.cha", CHAT)
    assert turns(tmp_path) == [
        ("CHI", 0.5, 2, "I want I wanna um go [laughs] [xxx] ice cream"),
        ("MOT", 2, 3, "where bout"),
        ("MOT", 3.1, 4, "here now"),
    ]
    saved(tmp_path, "talk.cha", "@Begin\n*CHI:\tup .\n*MOT:\tno .\n@End\n")
    assert turns(tmp_path) == [("talk", 0, 6, "up no")]


def test_subtitles_keep_numbers_and_colons_and_show_each_line_once(tmp_path):
    text = "1\n0:00:01,0 --> 0:00:02,5\n42\n\n2\n0:00:03,0 --> 0:00:04,0\nListen: no\n"
    saved(tmp_path, "talk.qaa.srt", text)
    assert turns(tmp_path) == [("talk", 1, 2.5, "42"), ("talk", 3, 4, "Listen: no")]
    rolling = "WEBVTT\n\n00:01.000 --> 00:02.000\n \nmo<00:01.500><c> pa</c>\n\n"
    rolling += "00:02.000 --> 00:02.010\nmo pa\n \n\n00:02.010 --> 00:04.000\nmo pa\nru\n"
    assert [x[3] for x in turns(saved(tmp_path, "talk.vtt", rolling))] == ["mo pa", "ru"]


@pytest.mark.parametrize(
    "text",
    [
        "0.500000\t2.000000\tmo pa\n\\\t100.0\t900.0\n2,500000\t4,000000\tru te\n",
        "5000000 20000000 mo pa\n25000000 40000000 ru te\n",
        "8000 32000 mo pa\n40000 64000 ru te\n",
        "# My labels\nstart\tend\tlabel\n0.5\t2\tmo pa\t\n2.5\t4.0\tru te\n",
        '0.5,2.0,"mo pa"\n2.5,4.0,ru te\n',
        "0.5 2.0 mo pa\n2.5 4.0 ru te\n",
        "tmin\ttier\ttext\ttmax\n0.5\ttext\tmo pa\t2.0\n2.5\ttext\tru te\t4.0\n",
        "500 2000 mo pa\n2500 4000 ru te\n",
        "[00:00.500 --> 00:02.000]  mo pa\n[00:02.500 --> 00:04.000]  ru te\n",
    ],
)
def test_timed_lines_in_any_unit(tmp_path, text):
    saved(tmp_path, "talk.txt", text)
    assert turns(tmp_path) == [("talk", 0.5, 2, "mo pa"), ("talk", 2.5, 4, "ru te")]


@pytest.mark.parametrize(
    "text",
    [
        "0 5000000 sil\n5000000 9000000 mo\n9000000 12000000 pa\n12000000 12500000 sp\n",
        "0 5000000 sil -3.5\n5000000 7000000 m -1.5 mo -3.0\n7000000 9000000 o -1.5\n"
        "9000000 12000000 p -2.5 pa\n",
        "#\n0.5 121 sil\n0.9 121 mo\n1.2 121 pa\n",
        '#!MLF!#\n"*/talk.lab"\n5000000 9000000 mo -12\n9000000 12000000 pa -7\n.\n',
        "mo 0.5 0.9\npa 0.9 1.2\n",
    ],
)
def test_a_word_on_each_line(tmp_path, text):
    (utterance,) = read_speech(saved(tmp_path, "talk.lab", text)).utterances
    assert (utterance.start, utterance.end, utterance.text) == (0.25, 1.45, "mo pa")
    assert utterance.words == (Segment(0.25, 0.65, "mo"), Segment(0.65, 0.95, "pa"))


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3",
        "10 20 go\n30 40 stop",
        "1990 1995 were dry",
        "2.5 3.5 litres",
        "1.5, 2.5, go",
        "7 9",
    ],
)
def test_a_transcript_that_starts_with_numbers_is_plain(tmp_path, text):
    saved(tmp_path, "talk.txt", text)
    assert turns(tmp_path) == [("talk", 0, None, text)]


def test_a_line_without_times_and_a_point_are_named(tmp_path):
    with pytest.raises(InputError, match="line 2: expected `start end label`"):
        read_speech(saved(tmp_path, "talk.txt", "0.0\t1.0\tmo\npa\n2.0\t3.0\tru\n"))
    corpus = read_speech(saved(tmp_path, "talk.txt", "0.0\t1.0\tmo pa\n2.0\t2.0\tru\n"))
    assert "line 2 labels a point" in next(iter(corpus.concerns))


DAMAGED = {**FILES, "x.cha": CHAT, "x.lab": "0 5000000 sil\n5000000 9000000 mo\n"}
SPLICES = st.sampled_from(["", "\n", '"', "<", "[", ":", "-1", "nan", "²", "\x15", "9" * 400, " "])


@pytest.mark.parametrize("name", DAMAGED)
@given(edits=st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 6), SPLICES), max_size=3))
def test_a_damaged_file_is_read_or_refused_plainly(tmp_path_factory, name, edits):
    folder, text = tmp_path_factory.getbasetemp() / name, DAMAGED[name]
    folder.mkdir(exist_ok=True)
    for place, removed, added in edits:
        text = text[: place % len(text)] + added + text[place % len(text) + removed :]
    with suppress(InputError):
        found = read_speech(saved(folder, "talk." + name.partition(".")[2], text)).utterances
        assert all(u.end is None or 0 <= u.start <= u.end for u in found)
