"""Steps that use checkpoints, outside a whole run."""

from types import SimpleNamespace

import numpy as np

import sslspeech
from sslspeech.data.readers import read_speech
from sslspeech.papers.retrieval.search_task import IndexedTask
from sslspeech.training.checkpoints import Checkpoints, use_checkpoints


def kept_in(folder):
    return use_checkpoints(Checkpoints(folder, "", resuming=True, seconds=0))


def index_arrays(model, corpus):
    task = SimpleNamespace(searched=read_speech(corpus), examples=read_speech(corpus))
    task.examples.utterances[1:] = []
    ((shard, entries),) = IndexedTask(task, sslspeech.load(model).tokenizer).index.shards()
    return shard.arrays() | {"starts": np.array([entry.start for entry in entries])}
