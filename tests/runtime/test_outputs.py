"""An output replaces only what sslspeech itself wrote about the same recording."""

import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.runtime.outputs import RECORD_FILE, OutputFiles


def texts(folder):
    return {x.name: x.read_text("utf-8") for x in folder.glob("[!.]*") if x.suffix != ".wav"}


def test_a_rerun_replaces_its_own_file_even_after_a_move(tmp_path):
    OutputFiles().write(tmp_path / "out" / "a.txt", "één")
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    OutputFiles().write(moved / "a.txt", "two")
    assert texts(moved) == {"a.txt": "two"}


def test_a_corrected_file_is_kept_and_named_unless_overwriting(tmp_path, caplog):
    path = OutputFiles().write(tmp_path / "a.txt", "draft")
    path.write_text("corrected")
    for text in ("second", "third"):
        OutputFiles().write(path, text)
    assert texts(tmp_path) == {"a.txt": "corrected", "a (2).txt": "third"}
    assert f"kept {path}, which has been changed" in caplog.text
    OutputFiles().remove(path)
    assert path.exists()
    OutputFiles(overwrite=True).write(path, "fourth")
    assert path.read_text() == "fourth"


def test_a_damaged_record_keeps_files_and_a_folder_is_never_replaced(tmp_path):
    OutputFiles().write(tmp_path / "a.txt", "first")
    (tmp_path / RECORD_FILE).write_bytes(b'\xff{"name"\n[1]\n')
    assert OutputFiles().write(tmp_path / "a.txt", "second").name == "a (2).txt"
    with pytest.raises(InputError, match="is a folder"):
        OutputFiles(overwrite=True).write(tmp_path, "page")


@given(
    st.lists(st.tuples(st.sampled_from(["day1", "day2", "edit"]), st.integers(0, 2)), max_size=8)
)
def test_no_order_of_runs_and_edits_loses_an_edit_or_a_recordings_result(tmp_path_factory, steps):
    folder, latest, edits = tmp_path_factory.mktemp("out"), {}, {}
    for number, (step, which) in enumerate(steps):
        if step != "edit":
            (folder / f"{step}.wav").write_text(step)
            latest[step] = f"result {number}"
            OutputFiles().write(folder / "a.txt", latest[step], folder / f"{step}.wav")
        elif names := sorted(texts(folder))[which:]:
            latest = {k: x for k, x in latest.items() if x != texts(folder)[names[0]]}
            edits[names[0]] = f"edit {number}"
            (folder / names[0]).write_text(edits[names[0]])
    assert edits.items() <= texts(folder).items()
    assert set(latest.values()) <= set(texts(folder).values())
