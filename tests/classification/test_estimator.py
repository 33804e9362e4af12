import numpy as np
import pandas as pd
import pytest
from builders import blobs
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.utils.estimator_checks import parametrize_with_checks

import sslspeech
from sslspeech import SemiSupervisedGMM
from sslspeech.data.corpora.waveform import generate_waveform

ROWS = blobs(300, spread=2.0)
X, Y = ROWS.features.numpy(), ROWS.labels.numpy()
PARTIAL = np.where(np.arange(300) < 90, Y, -1)


@pytest.mark.filterwarnings("ignore:y holds only -1 and 1")
@parametrize_with_checks([SemiSupervisedGMM()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("kind", "peer"),
    [("diag", GaussianNB(var_smoothing=0)), ("tied", LinearDiscriminantAnalysis(solver="lsqr"))],
)
def test_one_gaussian_per_class_is_a_classic_model(kind, peer):
    model = SemiSupervisedGMM(1, covariance_type=kind, objective="mle", shrinkage=0).fit(X, Y)
    np.testing.assert_allclose(model.predict_proba(X), peer.fit(X, Y).predict_proba(X), atol=1e-8)


@pytest.mark.slow
def test_unlabeled_rows_help_by_default():
    gains = []
    for seed in range(4):
        rows = generate_waveform(2000, seed)
        features, labels = rows.features.numpy(), rows.labels.numpy()
        both = SemiSupervisedGMM().fit(features, np.where(np.arange(2000) < 120, labels, -1))
        alone = SemiSupervisedGMM().fit(features[:120], labels[:120])
        test = features[120:], labels[120:]
        gains.append(both.score(*test) - alone.score(*test))
    assert np.mean(gains) > 0.01


def test_words_mix_with_minus_one():
    words = np.array(["ah", "ee", "oo", -1], dtype=object)[PARTIAL]
    model = SemiSupervisedGMM(alpha=0.1).fit(X, words)
    assert list(model.classes_) == ["ah", "ee", "oo"]
    expected = SemiSupervisedGMM(alpha=0.1).fit(X, PARTIAL).predict(X)
    assert (model.predict(X) == model.classes_[expected]).all()


def test_cross_validation_scores_only_labeled_rows():
    order = np.random.default_rng(0).permutation(300)
    assert cross_val_score(SemiSupervisedGMM(alpha=0.1), X[order], PARTIAL[order], cv=3).min() > 0.6


def test_no_labels_is_an_error():
    with pytest.raises(ValueError, match="no labeled row"):
        SemiSupervisedGMM().fit(X, np.full(300, -1))


def test_a_saved_estimator_matches_columns_by_name(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = SemiSupervisedGMM(alpha=[0, 0.1]).fit(frame, PARTIAL)
    model.save(tmp_path / "model")
    found = sslspeech.load(tmp_path / "model").predict_proba(frame[list("dcab")])
    np.testing.assert_array_equal(found, model.predict_proba(frame))
