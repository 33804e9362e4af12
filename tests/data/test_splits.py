from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from sslspeech import InputError
from sslspeech.data.corpora.waveform import generate_waveform
from sslspeech.data.corpus import Utterance
from sslspeech.data.tables.splits import Dataset, SplitPlan, make_splits

# Each row's one feature is its own index.
TABLE = Dataset(torch.arange(600.0)[:, None], torch.arange(600) % 3, ["a", "b", "c"])
SPEECH = replace(
    TABLE,
    utterances=[
        Utterance(str(i // 10), Path(), str(i // 50), "fm"[i // 50 % 2]) for i in range(600)
    ],
)


def indices(features):
    return set(features[:, 0].long().tolist())


def test_a_table_is_scored_on_every_hidden_label():
    first, second = make_splits(TABLE, SplitPlan(2, 40, 0.5), seed=0)
    labeled, unlabeled = indices(first.training.labeled.features), indices(first.training.unlabeled)
    assert (len(labeled), len(unlabeled), labeled & unlabeled) == (40, 300, set())
    assert indices(first.test.features) == set(range(600)) - labeled
    assert indices(first.training.targets) == set(range(600)) - labeled - unlabeled
    assert indices(second.training.labeled.features) != labeled


def test_each_speaker_is_tested_once_and_never_heard_in_that_fold():
    tested = []
    for split in make_splits(SPEECH, SplitPlan(5, 0.1), seed=0):
        data = split.training
        decoded, tuned, scored = (
            {row // 50 for row in indices(features)}
            for features in (
                torch.cat([data.labeled.features, data.unlabeled]),
                data.development.features,
                split.test.features,
            )
        )
        assert len(decoded) + len(tuned) + len(scored) == len(decoded | tuned | scored) == 12
        assert {speaker % 2 for speaker in scored} == {0, 1}
        tested += scored
    assert sorted(tested) == list(range(12))


def test_a_corpus_keeps_its_own_subsets():
    names = ["train"] * 400 + ["development"] * 100 + ["test"] * 100
    utterances = [replace(u, subset=name) for u, name in zip(SPEECH.utterances, names, strict=True)]
    for split in make_splits(replace(SPEECH, utterances=utterances), SplitPlan(2, 0.1), seed=0):
        assert indices(split.test.features) == set(range(500, 600))
        assert indices(split.training.development.features) == set(range(400, 500))


def test_gender_mismatch():
    (split,) = make_splits(SPEECH, SplitPlan(1, 1.0, labeled_gender="m"), seed=0)
    data = split.training
    sets = (data.labeled.features, data.unlabeled, data.development.features, split.test.features)
    assert [{row // 50 % 2 for row in indices(rows)} for rows in sets] == [{1}, {0}, {0}, {0}]


def test_keeping_some_classes_keeps_the_unlabeled_rows():
    dataset = Dataset(TABLE.features[:4], torch.tensor([0, 1, 2, -1]), TABLE.classes).only(
        ["c", "a"]
    )
    assert (dataset.features[:, 0].tolist(), dataset.labels.tolist()) == ([0, 2, 3], [1, 0, -1])


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ((1, 700), "asks for 700"),
        ((1, 0.5, 0.8), "asks for 480"),
        ((1, 1.0), "no rows"),
        ((1, 0.5, None, "f"), "both genders"),
    ],
)
def test_impossible_plans(plan, message):
    with pytest.raises(InputError, match=message):
        make_splits(TABLE, SplitPlan(*plan), seed=0)


def test_the_generator_draws_what_the_uci_file_holds(corpus_folder):
    table = np.loadtxt(corpus_folder("waveform") / "waveform-+noise.data", delimiter=",")
    drawn = generate_waveform(30_000, seed=0)
    for label in range(3):
        theirs, ours = (
            table[table[:, -1] == label, :-1],
            drawn.features[drawn.labels == label].numpy(),
        )
        np.testing.assert_allclose(ours.mean(0), theirs.mean(0), atol=0.2)
        np.testing.assert_allclose(ours.std(0), theirs.std(0), atol=0.12)
