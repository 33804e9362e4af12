import hashlib
import json

import numpy as np
import pytest
import safetensors.numpy
from builders import blobs, random_bank
from scipy.stats import norm

import sslspeech
from sslspeech import Classifier, InputError
from sslspeech.data.tables.layout import Columns
from sslspeech.features.plp import PLP
from sslspeech.models.storage import StoredModel, read_model, write_model


def classifier(covariance="diag"):
    bank = random_bank(covariance, shrinkage=2)
    return Classifier(
        bank, ["a", "ʃ", "3"], Columns.of_features(4, list("wxyz")), 1.5, PLP(), "ipa"
    )


def test_a_model_survives_saving(tmp_path, covariance):
    model, rows = classifier(covariance), blobs(20).features
    model.save(tmp_path / "run" / "model")
    loaded = sslspeech.load(tmp_path / "run")
    np.testing.assert_array_equal(loaded.predict_proba(rows), model.predict_proba(rows))
    assert {**vars(loaded), "bank": None} == {**vars(model), "bank": None}
    assert loaded.bank.gaussians.constraints == model.bank.gaussians.constraints


def test_format_version_1_opens(tmp_path):
    """Written out in full: this test must pass, unchanged, in every later release."""
    content = safetensors.numpy.save(
        {
            "weight_logits": np.zeros(2),
            "log_priors": np.log([0.25, 0.75]),
            "gaussians.means": np.array([[-1.0], [1.0]]),
            "gaussians.log_factors": np.log([[1.0], [0.5]]),
            "gaussians.center": np.array([10.0]),
            "gaussians.scale": np.array([2.0]),
            "gaussians.anchor": np.ones((1, 1)),
        }
    )
    limits = {"variance_floor": 1e-4, "min_occupancy": 3.0, "shrinkage": 0.0, "rank": None}
    description = {
        "format": "sslspeech-model",
        "format_version": 1,
        "kind": "classifier",
        "tensors_sha256": hashlib.sha256(content).hexdigest(),
        "settings": {
            "bank": {"components": [1, 1], "covariance": "diag", "constraints": limits},
            "classes": ["low", "high"],
            "columns": {"width": 2, "features": [0], "label": 1, "id": None, "names": None},
            "temperature": 1.0,
            "front_end": None,
            "tier": None,
        },
    }
    (tmp_path / "tensors.safetensors").write_bytes(content)
    (tmp_path / "model.json").write_text(json.dumps(description))
    joint = np.array([0.25 * norm(8, 2).pdf(10.5), 0.75 * norm(12, 1).pdf(10.5)])
    np.testing.assert_allclose(
        sslspeech.load(tmp_path).predict_proba([[10.5]])[0], joint / joint.sum()
    )


def unchecked(description):
    return b"\n".join(x for x in description.split(b"\n") if b"description_sha256" not in x)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("tensors.safetensors", lambda b: b[:-8], "checksum"),
        ("model.json", lambda b: b[:40], "damaged"),
        ("model.json", lambda b: b"[]", "not an sslspeech model"),
        ("model.json", lambda b: b.replace(b'version": 5', b'version": 99'), "upgrade"),
        ("model.json", lambda b: unchecked(b).replace(b'"classifier"', b'"oracle"'), "newer"),
        ("model.json", lambda b: b.replace(b'"diag"', b'"full"'), "damaged"),
    ],
)
def test_a_bad_model_gets_a_clear_error(tmp_path, file, change, message):
    classifier().save(tmp_path / "m")
    (tmp_path / "m" / file).write_bytes(change((tmp_path / "m" / file).read_bytes()))
    with pytest.raises(InputError, match=message):
        sslspeech.load(tmp_path / "m")


def test_saving_replaces_a_model_but_nothing_else(tmp_path):
    classifier().save(tmp_path / "m")
    classifier("full").save(tmp_path / "m")
    assert sslspeech.load(tmp_path / "m").bank.gaussians.covariance == "full"
    with pytest.raises(InputError, match="not just a model"):
        classifier().save(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_a_failed_save_keeps_the_old_model(tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("no space left")

    classifier().save(tmp_path / "m")
    monkeypatch.setattr("pathlib.Path.write_bytes", full_disk)
    with pytest.raises(OSError, match="no space"):
        classifier("full").save(tmp_path / "m")
    assert sslspeech.load(tmp_path / "m").bank.gaussians.covariance == "diag"
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [([[1, 2, 3]], "4 features"), ([[1, 2, 3, np.nan]], "row 1"), ([list("abcd")], "numbers")],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        classifier().predict(rows)


def test_a_changed_setting_is_noticed_and_a_changed_layout_is_not(tmp_path):
    write_model(tmp_path / "m", StoredModel("classifier", {"weight": 12, "by": {1: "é"}}, {}))
    description = json.loads((tmp_path / "m" / "model.json").read_bytes())
    (tmp_path / "m" / "model.json").write_text(json.dumps(description, sort_keys=True))
    assert read_model(tmp_path / "m").settings["weight"] == 12
    description["settings"]["weight"] = 13
    (tmp_path / "m" / "model.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match=r"model\.json does not match its checksum"):
        read_model(tmp_path / "m")
