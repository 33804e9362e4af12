import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import mcnemar, mean_over_folds, pool_folds


@given(wins=st.integers(0, 300), losses=st.integers(1, 300), ties=st.integers(0, 50))
def test_mcnemar_is_a_binomial_test_of_the_disagreements(wins, losses, ties):
    first, second = (
        [1] * wins + [0] * losses + [1, 0] * ties,
        [0] * wins + [1] * losses + [1, 0] * ties,
    )
    assert mcnemar(first, second) == pytest.approx(
        scipy.stats.binomtest(wins, wins + losses).pvalue
    )


def test_identical_systems_do_not_differ():
    assert mcnemar([1, 0], [1, 0]) == 1


def test_mean_and_standard_error():
    values = [81.0, 84.5, 83.0, 82.25]
    assert mean_over_folds(values) == pytest.approx((np.mean(values), scipy.stats.sem(values)))
    assert str(mean_over_folds([80])) == "80.00"


def test_pooling_counts_each_row_once_from_one_fold():
    rows = [np.arange(200), np.arange(100, 300)]
    pooled = pool_folds(rows, [rows[0], rows[1] + 1000])
    assert sorted(pooled % 1000) == list(range(300))
    assert 30 < (pooled[100:200] >= 1000).sum() < 70


def test_users_text_stays_text(capsys):
    name = "<script>$\\x$[red]"
    svg = plots.confusions(np.eye(2, dtype=int), [name, "中"])
    report = Report(
        name, {name: name}, [Table(name, [name], [[name]], name)], [Figure(name, svg)], [name], name
    )
    own_scripts = Report("plain").html().count("<script>")
    assert (report.html() + svg).count("<script>") == own_scripts
    assert "&lt;script&gt;$\\x$[red]" in svg
    report.print()
    assert capsys.readouterr().out.count(name) == 7
