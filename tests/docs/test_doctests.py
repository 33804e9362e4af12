"""The examples in the docstrings of the public API."""

import doctest

import pytest
import torch

import sslspeech


@pytest.mark.parametrize("name", sslspeech.__all__)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, runner = getattr(sslspeech, name), doctest.DocTestRunner()
    assert public.__doc__
    names = {"sslspeech": sslspeech, "torch": torch}
    for test in doctest.DocTestFinder().find(public, name, extraglobs=names):
        torch.manual_seed(0)
        runner.run(test)
    assert not runner.failures
