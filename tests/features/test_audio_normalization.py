"""Whether an encoder takes normalized audio is read from its files, and not assumed on a fault."""

import huggingface_hub
import pytest

from sslspeech.features.encoders.hugging_face import normalizes_audio


def test_a_folders_setting_is_followed_and_a_damaged_one_is_refused(tmp_path):
    assert normalizes_audio(str(tmp_path))
    (tmp_path / "preprocessor_config.json").write_text('{"do_normalize": false}')
    assert not normalizes_audio(str(tmp_path))
    (tmp_path / "preprocessor_config.json").write_text('{"do_normalize": fal')
    with pytest.raises(OSError, match=r"preprocessor_config\.json"):
        normalizes_audio(str(tmp_path))


def test_a_hub_that_does_not_answer_is_not_taken_to_lack_the_file(monkeypatch):
    def unanswered(*_):
        raise huggingface_hub.errors.LocalEntryNotFoundError("no connection")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", unanswered)
    with pytest.raises(OSError, match="no connection"):
        normalizes_audio("nobody/nothing")
