"""`sslspeech summarize`, on folders of jobs whose figures are known."""

import csv
import json

import pytest
import yaml
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from scipy import stats

from sslspeech.cli.main import main
from sslspeech.evaluation.sweeps.jobs import errors_file

WERS = {0: [40, 44, 42], 0.3: [37, 42, 38], 1: [36, 41, 37.5]}
DEVELOPMENT = {0: 50, 0.3: 45, 1: 47}


def write_job(folder, alpha, seed, wer, overrides=None, errors=None, **metrics):
    folder.mkdir(parents=True)
    config = {"seed": seed, "objective": {"alpha": alpha}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    overrides = overrides or [f"objective.alpha={alpha}", f"seed={seed}", f"output_dir={folder}"]
    metrics = {"accuracy": 100 - wer, "development_error": DEVELOPMENT[alpha] + seed, **metrics}
    # `wer` is the saved model's here, which is not the one that the job's α trained.
    (folder / "metrics.json").write_text(json.dumps({"overrides": overrides, "wer": 1, **metrics}))
    for name, text in errors_file({"wer": wer, "cer": wer / 4}, errors or {}).items():
        (folder / name).write_text(text)


def summarized(folder, *sweeps):
    main(["summarize", *(str(folder / x) for x in sweeps), "--out-dir", str(folder / "out")])
    texts = ((folder / "out" / name).read_text("utf-8") for name in ("summary.csv", "means.csv"))
    return [list(csv.DictReader(text.splitlines())) for text in texts]


def test_seeds_of_several_sweeps_are_averaged_and_tested_against_alpha_zero(tmp_path, capsys):
    for job, alpha in enumerate(WERS):
        # The first sweep leaves the seed at its default, and writes its α otherwise.
        write_job(
            tmp_path / f"a/{job}", float(alpha), 0, WERS[alpha][0], [f"objective.alpha={alpha:.2f}"]
        )
        for seed in (1, 2):
            write_job(tmp_path / f"b/{2 * job + seed}", alpha, seed, WERS[alpha][seed])
    (tmp_path / "b/7").mkdir()
    jobs, means = summarized(tmp_path, "a", "b", "a")
    assert [job["seed"] for job in jobs] == list("000121212")
    assert list(means[0])[:5] == [
        "objective.alpha",
        "seeds",
        "accuracy",
        "accuracy_low",
        "accuracy_high",
    ]
    for row, (alpha, wers) in zip(means, WERS.items(), strict=True):
        assert (row["objective.alpha"], row["seeds"]) == (str(alpha), "3")
        expected = sum(wers) / 3, *stats.ttest_1samp(wers, 0).confidence_interval()
        assert [float(row[x]) for x in ("wer", "wer_low", "wer_high")] == pytest.approx(expected)
        if alpha:
            assert float(row["gain"]) == pytest.approx(42 - expected[0])
            assert float(row["p"]) == pytest.approx(stats.ttest_rel(wers, WERS[0]).pvalue)
    assert means[0]["p"] == ""
    printed = capsys.readouterr().out
    assert "Best on development data: objective.alpha=0.3" in printed, "α = 1 is best on test data"
    assert f"Not finished: job {(tmp_path / 'b/7').as_posix()}" in printed
    assert (tmp_path / "out/curve.pdf").read_bytes().startswith(b"%PDF")
    assert "CER (%)" in (tmp_path / "out/curve.svg").read_text("utf-8")
    table = (tmp_path / "out/means.tex").read_text("ascii")
    assert r"0 & 3 & 51.00 $\pm$ 2.48 & 42.00 $\pm$ 4.97 & 10.50 $\pm$ 1.24 &" in table


def test_one_seed_is_tested_by_its_utterances_and_has_no_interval(tmp_path):
    write_job(tmp_path / "a/0", 0, 0, 40, errors=dict.fromkeys("abcdefgh", 2))
    write_job(tmp_path / "a/1", 1, 0, 20, errors=dict.fromkeys("abcdefgh", 1))
    write_job(tmp_path / "a/2", 0.3, 0, 20, errors=dict.fromkeys("stuvwxyz", 1))
    _, (_, same_speech, other_speech) = summarized(tmp_path, "a")
    assert (same_speech["wer_low"], same_speech["paired_over"]) == ("", "items")
    assert float(same_speech["p"]) < 0.001
    assert other_speech["p"] == ""


def test_a_setting_is_not_chosen_for_having_easier_seeds(tmp_path, capsys):
    for job, (alpha, seed) in enumerate([(0.3, 0), (0.3, 20), (1, 0)]):
        write_job(tmp_path / f"a/{job}", alpha, seed, 40)
    summarized(tmp_path, "a")
    assert "Best on development data: objective.alpha=0.3" in capsys.readouterr().out


def test_a_start_that_follows_the_seed_is_no_setting(tmp_path):
    typed = OverridesParser.create().parse_overrides(["seed=0,1", "start=starts/${seed}"])
    (jobs,) = BasicSweeper.split_arguments(typed, None)
    for seed, overrides in enumerate(jobs):
        job = tmp_path / f"a/{seed}"
        write_job(job, 1, seed, 40 + seed, overrides)
        (job / "config.yaml").write_text(f"seed: {seed}\nstart: starts/{seed}\n")
    _, (row,) = summarized(tmp_path, "a")
    assert (row["seeds"], float(row["wer"])) == ("2", 40.5)


def test_a_repeated_job_is_not_a_further_seed(tmp_path):
    write_job(tmp_path / "a/0", 0, 0, 40)
    write_job(tmp_path / "b", 0, 0, 30)
    jobs, (row,) = summarized(tmp_path, "a", "b")
    assert (len(jobs), row["seeds"], float(row["wer"])) == (2, "1", 30)


def test_a_fine_tuning_job_of_an_earlier_release_gives_its_last_stage(tmp_path):
    last = {"development_error": 70, "development_cer": 30, "test_error": 80, "test_cer": 35}
    write_job(tmp_path / "a/0", 1, 0, 40, fine_tuning={}, stages=[{}, last], scored_on="test")
    (tmp_path / "a/0/errors.json").unlink()
    (job,), _ = summarized(tmp_path, "a")
    assert [job[x] for x in ("accuracy", "development_error", "wer", "cer")] == [
        "20",
        "70",
        "80",
        "35",
    ]


def test_a_table_that_was_changed_is_kept(tmp_path):
    write_job(tmp_path / "a/0", 0, 0, 40)
    summarized(tmp_path, "a")
    (tmp_path / "out/means.tex").write_text("mine")
    summarized(tmp_path, "a")
    assert (tmp_path / "out/means.tex").read_text() == "mine"
    assert [x.name for x in tmp_path.glob("out/*(2)*")] == ["means (2).tex"]


@pytest.mark.parametrize(
    ("sweep", "message"), [("none", "not a folder"), ("a", "not finished: job 0")]
)
def test_nothing_to_compare_is_an_error(tmp_path, sweep, message):
    (tmp_path / "a/0").mkdir(parents=True)
    with pytest.raises(SystemExit, match=message):
        summarized(tmp_path, sweep)
