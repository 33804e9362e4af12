"""What a teacher is given beyond its student."""

from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition.guidance import against_deletions, with_bigrams
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import ScoredHypotheses


def recognizer(order):
    return Recognizer(
        None, AcousticModel(None, None), None, {"words": train_ngram([], order, "ABC")}
    )


def test_only_a_unigram_gives_way_to_bigrams_of_its_own_words():
    lm = with_bigrams(recognizer(1), [list("abz")] * 5).lms["words"]
    assert lm.words == recognizer(1).lms["words"].words
    assert lm.log_probability("AB") > lm.log_probability("BA") + 2
    stronger = recognizer(2)
    stronger.lms["words"] = train_ngram([list("CA")], 2)
    assert with_bigrams(stronger, [list("ab")]) is stronger


def test_the_bonus_grows_with_the_deletions_and_never_falls():
    def bonus(found):
        scored = ScoredHypotheses({"u": ["a"] * 100}, {"u": ["a"] * found})
        return against_deletions(recognizer(1), scored).decoding.word_bonus

    assert bonus(110) == bonus(100) == 0 < bonus(97) < bonus(92) < bonus(0) == 1.5
