"""What other programs and transcribers put in a transcript is not taken for speech."""

import numpy as np
import pytest
import soundfile
from builders import write_textgrid
from elan_files import write_elan

from sslspeech import InputError
from sslspeech.data.lexicon import Lexicon, read_lexicon
from sslspeech.data.readers import read_speech
from sslspeech.data.validation import check_corpus
from sslspeech.runtime.outputs import OutputFiles

SAID = [(0.5, 2, "nuse tesu"), (5, 7, "sun ka")]
MEANING = [(0.5, 2, "kambing pergi"), (5, 7, "itu merah")]


@pytest.fixture
def folder(tmp_path):
    soundfile.write(tmp_path / "talk.wav", np.zeros(8000 * 60), 8000)
    return tmp_path


def spoken(corpus):
    return [(u.start, u.end, u.text) for u in corpus.utterances]


def turns(corpus):
    return [(u.speaker, u.text) for u in corpus.utterances]


def concerns(corpus):
    return " ".join(corpus.concerns)


def relabeled(segments, *labels):
    return [(start, end, label) for (start, end, _), label in zip(segments, labels, strict=True)]


@pytest.mark.parametrize(
    ("media", "offset"),
    [
        ([("talk.mp4", 800)], 0.8),
        ([("camera.wav", 0), ("Talk.aiff", 800)], 0.8),
        ([("talk.mp4", 300), ("talk.flac", 800)], 0.8),
        ([("other.mp4", 800)], 0),
    ],
)
def test_the_offset_of_the_link_with_the_recordings_stem_is_applied(folder, media, offset):
    write_elan(folder / "talk.eaf", {"Ana": SAID}, media)
    corpus = read_speech(folder)
    assert [u.start for u in corpus.utterances] == pytest.approx([0.5 + offset, 5 + offset])
    assert ("0.8 s is for other.mp4, and is not applied" in concerns(corpus)) == (not offset)


@pytest.mark.parametrize(
    "tiers",
    [
        {"Ana": SAID, "codes": [(2.5, 4, "EAT"), (8, 9, "PLAY")]},
        {"Ana": SAID, "Ben": [(2.5, 4, "0.")], "Ben>codes": [(2.5, 4, "A")]},
        {"Ana": [*SAID, (8, 9, "%ignore%"), (10, 11, "%junk%")]},
        {"Ana": [*SAID, (8, 9, "")], "Ana>Terjemahan": [(8, 9, "tidak ada")]},
    ],
    ids=["vocabulary", "ACLEW", "SayMore", "under an empty segment"],
)
def test_codes_and_marks_are_not_speech(folder, tiers):
    write_elan(folder / "talk.eaf", tiers, vocabularies=["codes"])
    corpus = read_speech(folder)
    assert ([x for x in spoken(corpus) if x[2]], corpus.concerns) == (SAID, {})


def test_a_few_labels_that_last_far_too_long_are_codes_but_backchannels_are_speech(folder):
    def read(label, seconds):
        other = [(start, start + seconds, label) for start in range(10, 50, 8)]
        write_textgrid(folder / "talk.TextGrid", {"Ana": SAID, "Bo": other})
        return read_speech(folder)

    assert spoken(read("walk", 7)) == SAID
    assert "'Bo' is not read as speech" in concerns(read("walk", 7))
    assert len(read("mhm", 0.6).utterances) == 7


@pytest.mark.parametrize("name", ["Speaker Initials", "Speaker ID", "speaker_name", "Who"])
def test_a_tier_of_speakers_is_known_by_any_such_name(folder, name):
    write_elan(folder / "talk.eaf", {"line": SAID, f"line>{name}": relabeled(SAID, "AB", "CD")})
    assert turns(read_speech(folder)) == [("AB", "nuse tesu"), ("CD", "sun ka")]


def test_a_speaker_who_is_called_participant_is_read(folder):
    words = [(0.6, 1.1, "nuse"), (1.1, 1.6, "tesu")]
    tiers = {"participant": SAID[:1], "interviewer": SAID[1:], "word - participant": words}
    write_textgrid(folder / "talk.TextGrid", tiers)
    assert turns(read_speech(folder)) == [("participant", "nuse tesu"), ("interviewer", "sun ka")]


def test_pronunciations_are_not_taken_for_the_spelling(folder):
    words = [(0.2, 0.7, "enter"), (0.7, 1.1, "eight")]
    pronounced = relabeled(words, "Ent@", "eIt")
    write_textgrid(folder / "talk.TextGrid", {"KAN": pronounced, "ORT": words})
    assert [u.text for u in read_speech(folder).utterances] == ["enter eight"]
    write_textgrid(folder / "talk.TextGrid", {"a": pronounced, "b": words})
    with pytest.raises(InputError, match="'a' and 'b' cover the same speech"):
        read_speech(folder)


def test_of_two_tiers_under_ids_the_user_chooses(folder):
    ids = relabeled(SAID, "1", "2")
    write_elan(folder / "talk.eaf", {"n": ids, "n>Terjemahan": MEANING, "n>Tuturan": SAID})
    with pytest.raises(InputError, match=r"'Terjemahan' and 'Tuturan'.* --tier"):
        read_speech(folder)
    assert spoken(read_speech(folder, tier="Tuturan")) == SAID


def subtitles(folder, *cues):
    clock = "00:00:{:06.3f}".format
    blocks = (f"{n}\n{clock(a)} --> {clock(b)}\n{x}\n" for n, (a, b, x) in enumerate(cues, 1))
    (folder / "talk.srt").write_text("\n".join(blocks), "utf-8")
    return read_speech(folder)


def test_a_highlighted_sentence_is_read_once_each_time_it_is_said(folder):
    shown = ["<u>Sun</u> ka.", "Sun ka.", "Sun <u>ka.</u>", "<u>Sun</u> ka.", "Sun <u>ka.</u>"]
    corpus = subtitles(folder, *((n, n + 1, text) for n, text in enumerate(shown)))
    assert spoken(corpus) == [(0, 3, "Sun ka."), (3, 5, "Sun ka.")]


def test_rolling_lines_are_read_once_and_repeated_ones_twice(folder):
    cues = [(0, 1, "a b"), (1, 1.01, "a b"), (1.01, 2, "a b\nc d"), (2, 2.01, "c d")]
    corpus = subtitles(folder, *cues, (2.01, 3, "c d\nc d"), (3, 4, "c d\ne"))
    assert spoken(corpus) == [(0, 1, "a b"), (1.01, 2, "c d"), (2.01, 3, "c d"), (3, 4, "e")]
    three = subtitles(folder, (0, 1, "a"), (1, 2, "a\nb"), (2, 3, "a\nb\nc"), (3, 4, "b\nc\nd"))
    assert [u.text for u in three.utterances] == ["a", "b", "c", "d"]
    assert len(subtitles(folder, (0, 1, "no"), (1, 2, "no"), (2, 3, "no")).utterances) == 3


@pytest.mark.parametrize("name", ["Ana de Lima", "Lima, Ana (guest)", "李明", "ana.lima"])
def test_any_display_name_is_a_speaker_where_the_cues_have_names(folder, name):
    corpus = subtitles(folder, (0, 1, "Ben Ito: a"), (1, 2, f"{name}: b"), (2, 3, "Ben Ito: c"))
    assert turns(corpus) == [("Ben Ito", "a"), (name, "b"), ("Ben Ito", "c")]


@pytest.mark.parametrize(
    ("name", "content", "text"),
    [
        ("talk.txt", "Amina: Nuse tesu.\n\nJean: Sun ka.", "Nuse tesu.\n\nSun ka."),
        ("talk.cha", "@Begin\n*AMI:\tnuse .\n*JEA:\tsun ka .\n@End", "nuse sun ka"),
        (
            "talk.txt",
            "\\ref 1\n\\ELANParticipant A\n\\tx nuse\n\\ge goat\n\\tx tesu\n"
            "\\ref 2\n\\ELANParticipant B\n\\tx sun\nka\n\\ft red",
            "nuse tesu\nsun ka",
        ),
    ],
)
def test_speakers_of_lines_without_times_are_no_words_and_their_loss_is_named(
    folder, name, content, text
):
    (folder / name).write_text(content)
    corpus = read_speech(folder)
    assert [u.text for u in corpus.utterances] == [text]
    assert "their speakers are not kept" in concerns(corpus)


def test_a_colon_in_a_sentence_names_nobody(folder):
    (folder / "talk.txt").write_text(text := "She said: no.\nThen he said: yes.")
    assert read_speech(folder).utterances[0].text == text


def test_toolbox_records_with_times_are_utterances(folder):
    records = (
        f"\\ref {a}\n\\ELANBegin {a}\n\\ELANEnd 00:00:0{b}\n\\ELANParticipant Ana\n\\tx {x}\n\\ft y"
        for a, b, x in SAID
    )
    (folder / "talk.txt").write_text("\\_sh v3.0  400  Text\n" + "\n\n".join(records))
    corpus = read_speech(folder)
    assert (spoken(corpus), corpus.utterances[0].speaker) == (SAID, "Ana")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("↑enter °ei↓ght°↘ ∆now∆ ☺", ["enter", "eight", "now"]),
        ("((coughs)) enter (0.2) thirty (.) (( maybe ))", ["[coughs]", "enter", "thirty", "maybe"]),
        ("|nam ka||a seven| one||", ["|nam", "ka||a", "seven", "one"]),
    ],
)
def test_marks_of_conversation_analysis_are_no_letters(text, words):
    assert Lexicon({}, spelled=True).fitted([text]).tokenize(text) == words


def test_chat_leaves_out_its_marks_and_what_another_speaker_puts_in(folder):
    line = "↑enter &*JEA:mhm °\x02\x01eight\x02\x02°↘ \x150_1400\x15"
    (folder / "talk.cha").write_text(f"@UTF8\n@Begin\n*AMI:\t{line}\n@End\n", "utf-8")
    assert read_speech(folder).utterances[0].text == "enter eight"


def test_turkish_capitals_have_their_own_small_letters(tmp_path):
    text = "İnce ip. Ilık ılık ilik."
    assert Lexicon.of_graphemes([text]).tokenize(text) == ["ince", "ip", "ılık", "ılık", "ilik"]
    (tmp_path / "words").write_text("ince i n\nılık ɯ l\nit i t\n", "utf-8")
    assert read_lexicon(tmp_path / "words").tokenize("İNCE ILIK It") == ["ince", "ılık", "it"]
    assert Lexicon.of_graphemes(["It is"]).tokenize("It İs") == ["it", "is"]


@pytest.mark.parametrize(
    ("name", "content"),
    [("transcriptions/talk.words", "a"), ("txt/dev.eng", "a"), ("lists/all", "x/talk.wav A 0 1")],
)
def test_text_elsewhere_is_named_whatever_its_suffix(folder, name, content):
    (folder / name).parent.mkdir()
    (folder / name).write_text(content)
    (folder / "LICENSE").write_text("Terms.")
    assert list(read_speech(folder).concerns.values()) == [[name]]


def test_an_equal_stem_in_another_folder_is_not_the_same_recording(folder):
    (folder / "talk.txt").write_text("a")
    (folder / "other").mkdir()
    write_elan(folder / "other" / "talk.eaf", {"Ana": SAID})
    assert "no recording has its stem in its folder" in concerns(read_speech(folder))


def test_a_machines_file_never_displaces_a_persons(folder):
    write_elan(folder / "talk.eaf", {"Ana": SAID})
    write_textgrid(folder / "talk.TextGrid", {"utterances": MEANING, "word confidence": MEANING})
    assert spoken(read_speech(folder)) == SAID
    write_textgrid(folder / "talk.TextGrid", {"query": MEANING})
    assert spoken(read_speech(folder)) == MEANING
    OutputFiles().write(folder / "talk.TextGrid", (folder / "talk.TextGrid").read_bytes().decode())
    assert spoken(read_speech(folder)) == SAID


def test_validate_names_too_many_letters_and_clips_without_speakers(tmp_path, caplog):
    for number in range(10):
        soundfile.write(tmp_path / f"{number}.wav", np.sin(np.arange(8000)) / 2, 8000)
        (tmp_path / f"{number}.txt").write_text(chr(0x4E00 + number), "utf-8")
    summary = check_corpus(read_speech(tmp_path), Lexicon({}, spelled=True), None, 9)
    assert [(name, "needs data.lexicon" in x) for name, x in summary.problems] == [
        ("10 letters", True)
    ]
    assert "each of the 10 clips counts as a speaker" in caplog.text
