"""The experiments on public corpora. Skipped without $SSLSPEECH_DATA."""

from collections import Counter

import pytest
from running import run_experiment

from sslspeech.data.readers import read_corpus

pytestmark = pytest.mark.slow


def test_unlabeled_rows_help_on_the_uci_file(tmp_path, corpus_folder):
    corpus_folder("waveform")
    overrides = (
        "study.values=[4]",
        "study.alphas=[0,0.2,0.5]",
        "data.folds=5",
        "objective.alpha=0.2",
    )
    (row,) = run_experiment(tmp_path, "waveform_table1", *overrides)["peaks"]
    for name in ("hybrid", "generative"):
        assert row[name]["alpha_0"] + 2 < row[name]["best"] < 87.3  # The Bayes rule's accuracy.


def test_the_timit_sample_is_read_whole(corpus_folder):
    corpus = read_corpus(corpus_folder("timit-sample"))
    assert (len(corpus.utterances), corpus.skipped) == (128, {})
    assert len({u.speaker for u in corpus.utterances if u.gender == "f"}) == 8
    assert len({phone.label for u in corpus.utterances for phone in u.phones}) == 39


def test_timit_phones(tmp_path, corpus_folder):
    path = f"data.path={corpus_folder('timit-sample')}"
    overrides = (
        path,
        "study.values=[{rows_per_component:25}]",
        "data.folds=2",
        "trainer.max_epochs=8",
    )
    (systems,) = run_experiment(tmp_path, "timit_phones", *overrides)["comparison"].values()
    assert systems["hybrid"]["accuracy"] > max(40, systems["mmi"]["accuracy"])


@pytest.mark.parametrize(
    ("experiment", "value", "classes", "tested_genders"),
    # The sample has too few [d] and [t] of one gender to beat that answer on the other.
    [("timit_dt", "1.0", ("d", "t"), "fm"), ("timit_gender", "f", ("iy", "aa"), "m")],
)
def test_two_phones_are_told_apart_better_than_by_naming_the_commoner(
    tmp_path, corpus_folder, experiment, value, classes, tested_genders
):
    path = corpus_folder("timit-sample")
    tested = (u for u in read_corpus(path).utterances if u.gender in tested_genders)
    counts = Counter(phone.label for u in tested for phone in u.phones if phone.label in classes)
    trivial = 100 * max(counts.values()) / counts.total()
    settings = f"data.path={path}", f"study.values=[{value}]", f"data.classes=[{','.join(classes)}]"
    small = "model.components=1", "model.covariance=tied", "model.shrinkage=60"
    metrics = run_experiment(tmp_path, experiment, *settings, *small, "trainer.max_epochs=4")
    assert metrics["comparison"][value]["transductive"]["accuracy"] > trivial + 5
