"""The parts of unit discovery, topic classification and their scores, against independent truth."""

from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq, linear_sum_assignment
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score, roc_curve

from sslspeech import InputError
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.document_labels import read_document_labels
from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.evaluation.detection import equal_error_rate
from sslspeech.features.activity import local_speech_mean, speech_spans
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.topics.keywords import commonest_word, top_keywords
from sslspeech.topics.ngram_counts import NgramCounter
from sslspeech.topics.svm import TopicOptions, self_trained, train_svms
from sslspeech.units import segmental
from sslspeech.units.inventory import merge_frequent
from sslspeech.units.occurrences import Occurrence, find_occurrences
from sslspeech.units.scoring import score_units
from sslspeech.units.segmenter import fit_penalty, segment
from sslspeech.units.trajectories import Segments, area_between

SEEDS = given(seed=st.integers(0, 9999))


@given(seed=st.integers(0, 9999), shortest=st.integers(1, 3), penalty=st.floats(0, 6))
def test_the_segmenter_equals_exhaustive_search(seed, shortest, penalty):
    frames = np.random.default_rng(seed).normal(size=(10, 2))

    def cost(edges):
        return sum(
            ((frames[a:b] - frames[a:b].mean(0)) ** 2).sum() + penalty for a, b in pairwise(edges)
        )

    every = ((0, *cuts, 10) for count in range(10) for cuts in combinations(range(1, 10), count))
    allowed = [x for x in every if shortest <= min(np.diff(x)) and max(np.diff(x)) <= 6]
    found = tuple(segment(frames, penalty, shortest, 6))
    assert found in allowed
    assert cost(found) == pytest.approx(min(map(cost, allowed)))


@pytest.mark.parametrize("length", [6, 15])
def test_the_penalty_gives_the_mean_duration(length):
    frames = np.random.default_rng(0).normal(size=(1500, 3)).cumsum(0)
    edges = segment(frames, fit_penalty([frames], length, 3), 3, 50)
    assert np.diff(edges).mean() == pytest.approx(length, rel=0.03)


@given(seed=st.integers(0, 9999), degree=st.integers(0, 2))
def test_the_area_equals_numerical_integration(seed, degree):
    first, second = np.random.default_rng(seed).normal(size=(2, 3, 4)) * [[1], [4], [4]]
    second[degree + 1 :] = first[degree + 1 :]
    curves = (np.polynomial.Polynomial(x) for x in (first - second).T)
    expected = sum(quad(lambda t, f=f: abs(f(t)), 0, 1, limit=200)[0] for f in curves)
    assert area_between(torch.tensor(first), torch.tensor(second)).item() == pytest.approx(
        expected, rel=1e-4
    )
    assert area_between(torch.tensor(first), torch.tensor(first)) == 0


def planted(seed, spread):
    random = np.random.default_rng(seed)
    truth, owners, lengths = (
        spread * random.normal(size=(4, 3, 5)),
        random.integers(4, size=400),
        random.integers(3, 15, 400),
    )
    parts = [
        np.vander(np.linspace(0, 1, n), 3, True) @ truth[k]
        for k, n in zip(owners, lengths, strict=True)
    ]
    parts = [part + 0.5 * random.normal(size=part.shape) for part in parts]
    return truth, parts, Segments.of(torch.tensor(np.concatenate(parts)), torch.tensor(lengths))


def test_fits_and_densities_equal_numpy_and_scipy(device):
    _, parts, segments = planted(0, 1)
    segments = Segments(*(x.to(device) for x in segments))
    mixture, times = segmental.train_mixture(segments, 3), np.linspace(0, 1, len(parts[7]))
    fitted = np.polynomial.polynomial.polyfit(times, parts[7], 2)
    np.testing.assert_allclose(segments.trajectories()[7].cpu(), fitted, atol=1e-8)
    curves, logs, logits = (x.detach().cpu() for x in mixture.parameters())
    means = np.vander(times, 3, True) @ curves.numpy()
    expected = (
        norm(means, (logs / 2).exp()[:, None]).logpdf(parts[7]).sum((1, 2))
        + logits.log_softmax(0).numpy()
    )
    np.testing.assert_allclose(mixture(segments)[7].detach().cpu(), expected)


@pytest.mark.parametrize("seed", range(4))
def test_trajectory_em_never_lowers_the_likelihood(seed):
    *_, segments = planted(seed, 0.2)
    mixture = segmental.train_mixture(segments, 6, iterations=0)
    values = [segmental.em_step(mixture, segments).item() for _ in range(12)]
    assert np.diff(values).min() > -1e-6
    assert values[-1] > values[0] + 1


def test_planted_trajectories_are_recovered():
    truth, _, segments = planted(1, 1.5)
    mixture = segmental.train_mixture(segments, 4, iterations=10)
    areas = area_between(torch.tensor(truth)[:, None], mixture.trajectories.detach()).numpy()
    assert areas[linear_sum_assignment(areas)].max() < 0.2
    assert mixture.log_variances.exp().mean().item() == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize("count", [2, 5])
def test_binary_splitting_finds_clusters(count):
    truth = torch.arange(200) % count
    items = (
        torch.randn(200, 3, generator=torch.Generator().manual_seed(0)) + 10 * 2 ** truth[:, None]
    )
    assert adjusted_rand_score(truth, split_kmeans(items, count)) == 1


def test_pauses_are_found_and_left_out_of_the_local_mean():
    loudness = np.repeat([0.0, 9, 0, 9, 0, 9, 0], [50, 40, 5, 30, 60, 3, 40])
    assert speech_spans(loudness, 100) == [(50, 125)]
    assert local_speech_mean(loudness[:, None], 0, 100) == pytest.approx(9)


def test_frequent_runs_become_pseudo_words():
    random = np.random.default_rng(0)
    words = [tuple("abc"), tuple("de"), tuple("fghi")]
    phrases = [[words[i] for i in random.integers(3, size=3)] for _ in range(50)]
    assert merge_frequent([[x for word in own for x in word] for own in phrases], 6) == phrases


@pytest.mark.parametrize("idf", ["threshold", "soft"])
def test_planted_keywords_are_found(idf):
    random, units = np.random.default_rng(0), [f"u{i}" for i in range(12)]
    planted = {f"topic {i}": tuple(random.choice(units, 6).tolist()) for i in range(3)}
    labels, paths = {f"{n:03}": list(planted)[n % 3] for n in range(120)}, {}
    for name, topic in labels.items():
        tokens = [*random.choice(units, 30), *planted[topic], *random.choice(units, 30)]
        paths[name] = [Word(str(x), i, i + 1, 1) for i, x in enumerate(tokens)]
    counter = NgramCounter(["", "", *units], 6)
    documents, training = (
        [counter.of_path(x) for x in paths.values()],
        dict(list(labels.items())[:90]),
    )
    svms = train_svms(documents[:90], list(training.values()), counter, TopicOptions(idf))
    assert svms.scores(documents[90:]).argmax(1).tolist() == [0, 1, 2] * 10
    assert set(planted.values()) <= set(map(counter.spelled, svms.keys))
    keywords = top_keywords(svms, counter, paths, training, 1)
    assert [keyword.topic for keyword in keywords] == list(planted)
    for keyword in keywords:
        assert " ".join(keyword.tokens) in " ".join(planted[keyword.topic])
        found = find_occurrences([keyword.tokens], paths)[keyword.tokens]
        inside = {x.id for x in found if x.start >= 30 and x.end <= 36}
        assert inside == {name for name, topic in labels.items() if topic == keyword.topic}


def test_unlabeled_documents_teach_the_rest_of_a_topics_words():
    random, units = np.random.default_rng(0), [f"u{i}" for i in range(20)]
    words, counter = random.choice(units, (2, 20, 4)), NgramCounter(["", "", *units], 3)
    documents = {}
    for n in range(200):
        tokens = [*words[n % 2, random.choice(20, 3)].ravel(), *random.choice(units, 10)]
        documents[str(n)] = counter.of_path([Word(str(x), 0, 1, 1) for x in tokens])
    labels, listed = {str(n): "ab"[n % 2] for n in range(8)}, list(documents.values())
    alone = train_svms(listed[:8], list(labels.values()), counter, TopicOptions())
    both = self_trained(alone, documents, labels, counter, TopicOptions())
    before, after = (
        np.mean(x.scores(listed).argmax(1) == np.arange(200) % 2) for x in (alone, both)
    )
    assert after > before + 0.05


def test_the_word_that_a_keyword_overlaps_most():
    words = {"a": [Segment(0, 1, "iced"), Segment(1, 2, "tea")], "b": [Segment(0, 2, "tea")]}
    found = [
        Occurrence("a", 0.8, 1.5),
        Occurrence("b", 0, 1),
        Occurrence("b", 3, 4),
        Occurrence("c", 0, 1),
    ]
    assert commonest_word(found, words) == ("tea", 2 / 3)


@given(seed=st.integers(0, 9999), decimals=st.sampled_from([0, 8]))
def test_the_eer_equals_an_independent_computation(seed, decimals):
    targets = np.arange(60) < 17
    scores = (np.random.default_rng(seed).normal(size=60) + targets).round(decimals)
    alarms, hits, _ = roc_curve(targets, scores)
    expected = brentq(lambda x: 1 - x - np.interp(x, alarms, hits), 0, 1)
    assert equal_error_rate(scores, targets) == pytest.approx(100 * expected, abs=1e-6)


@SEEDS
def test_nmi_and_boundaries_equal_independent_computations(seed):
    random = np.random.default_rng(seed)
    edges = [np.r_[0, np.sort(random.choice(range(1, 100), n, False)), 100] for n in (15, 22)]
    names = [random.choice(list("abcd"), len(x) - 1) for x in edges]
    phones, units = (
        [(a / 100, b / 100, x) for (a, b), x in zip(pairwise(e), n, strict=True)]
        for e, n in zip(edges, names, strict=True)
    )
    found = score_units([([Segment(*x) for x in phones], [Word(x, a, b, 1) for a, b, x in units])])
    frames = (np.repeat(n, np.diff(e)) for e, n in zip(edges, names, strict=True))
    assert found.nmi == pytest.approx(100 * normalized_mutual_info_score(*frames))
    near = abs(edges[0][1:-1, None] - edges[1][1:-1]) <= 2
    assert found.boundary_f == pytest.approx(
        200 * near[linear_sum_assignment(near, True)].sum() / 37
    )


@pytest.mark.parametrize(
    "text",
    [
        "id,label\n007,Café\nb c,tea\nd,\n",
        "007\tCafe\u0301\r\nb c\t tea \r\nd\t?\r\n",
        "Orders of May\n\ntopic;file;notes\nCafé;audio/007.wav;x\ntea;b c.WAV;\nmilk;gone;\n",
    ],
)
def test_tables_of_labels(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    assert read_document_labels(tmp_path / "t.csv", {"007", "b c", "d"}) == {
        "007": "Café",
        "b c": "tea",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,x\nb,y\na,z\n", "line 3: a is labeled both"),
        ("id,label\nq,x\n", "labels none"),
        ("id,label\na,x\nb,y,z\n", "line 3"),
    ],
)
def test_bad_tables_of_labels(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_document_labels(tmp_path / "t.csv", {"a", "b"})
