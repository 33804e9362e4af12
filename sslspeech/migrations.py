"""Opening what an earlier release stored: its runs, checkpoints, models and indexes.

Each function takes plain values as a release wrote them, and gives what today's code expects.
Version 1 of the draft marks is a text format, which `data/annotations/first_marks.py` reads.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

# Keys that an earlier release lacked, and the values that do what it did.
ADDED: dict[str, dict[str, object]] = {
    "data": {"division": "shuffled"},
    "decoding": {"vocabulary": "closed", "lm_min_sentences": 1, "spelling_network": False},
    "model": {"perturb": False, "network": False},
    "selection": {"guide": False},
    "fine_tune": {"head": "linear", "learn_words": False},
}
# By a key that a release added to a group: the keys whose defaults that release changed.
CHANGED = {
    ("selection", "guide"): {
        "selection": ("method", "rounds", "alpha"),
        "study": ("methods", "systems"),
        "decoding": ("lm_order",),
    },
    ("fine_tune", "head"): {
        "fine_tune": ("tuned_layers", "batch_seconds", "speeds"),
        "features": ("model",),
    },
}
# The key of `data` that each release added, from the newest, and the version of its tokenizer.
TOKENIZERS = {"dev_path": None, "spelling": 3, "tokenizer": 2, "lexicon": 1}
# What a model folder of version 3 means by a network, whose settings it does not hold.
SCORER_OF_VERSION_3 = {
    "gaussians": {"weight": 0.4},
    "network": {"weight": 1.5, "offsets": [-8, -4, 0, 4, 8], "hidden": [384, 384], "dropout": 0.1},
}
SAMPLED_BYTES = 1 << 16  # Of each of the two parts of a file that index 1 and 2 knew it by.


def as_begun(settings: Mapping[str, Any], began: Mapping[str, Any]) -> dict[str, Any]:
    """Return today's `settings`, with those that a run which `began` in another release needs."""
    merged = deepcopy(dict(settings))
    for group, former in ADDED.items():
        for key in former.keys() & merged.get(group, {}).keys() - began.get(group, {}).keys():
            merged[group][key] = former[key]
    for (group, added), changed in CHANGED.items():
        if group in merged and group in began and added not in began[group]:
            for name, keys in changed.items():
                merged[name] |= {key: began[name][key] for key in keys}
    if merged.get("study", {}).get("added") == "auto" and began["study"].get("added") == 6:
        merged["study"]["added"] = 6

    # Two settings that are no longer keys of the config.
    data, model = began["data"], began.get("model", {})
    version = data.get("tokenizer") or next((x for k, x in TOKENIZERS.items() if k in data), None)
    if version:
        merged["data"]["tokenizer"] = version
    if "stages" in model and ("speaker_seconds" in model or "dev_path" not in data):
        merged["model"]["speaker_seconds"] = model.get("speaker_seconds", 0)
    return merged


def recognizer_settings(settings: Mapping[str, Any], tensors: Collection[str]) -> dict[str, Any]:
    """Return the settings of a recognizer's folder of any version, given its tensors' names."""
    settings = {"members": None, **settings}
    settings["listener"] = {"group_seconds": 0.0, "usual_mean": [], **settings["listener"]}
    if any(name.startswith("acoustic.network.") for name in tensors):
        settings["acoustic"] = {"scorer": SCORER_OF_VERSION_3, **settings["acoustic"]}
    if "text_tokenizer" in settings:
        settings["text_tokenizer"] = {
            "rules": [],
            "dotless": False,
            "twins": [],
            **settings["text_tokenizer"],
        }
    return settings


def drop_implied_scorer(settings: dict[str, Any]) -> None:
    """Take out of a recognizer's settings what 119bc76 left out of its checkpoints' names."""
    if settings["acoustic"].get("scorer") == SCORER_OF_VERSION_3:
        del settings["acoustic"]["scorer"]


def network_step(batches: Any, state: Mapping[str, Any], seed: int) -> list[object]:
    """Return the inputs that named the small network's training up to 9f3b341."""
    speech, model = batches.speech, batches.model
    utterances = speech.features.utterances
    shuffled = [utterances[i].id for i in np.random.default_rng(seed).permutation(len(utterances))]
    aligned = [name for name in shuffled if name in speech.alignments]
    kinds = [[x for x in aligned if (x in batches.recognized) == kind] for kind in (False, True)]
    frames = model.projection.matrix, batches.transforms
    inputs = [
        speech.signature(),
        speech.alignments,
        model.hmm.tree,
        frames,
        list(filter(None, kinds)),
    ]
    return ["NetworkTraining", 8, inputs, dict(state)]


def module_step(batches: Any, state: Mapping[str, Any], regime: str, epochs: int) -> list[object]:
    """Return the inputs that named the training of a user's network in 9f3b341."""
    speech, model = batches.speech, batches.model
    frames = model.projection.matrix, batches.transforms
    inputs = [speech.signature(), speech.alignments, model.hmm.tree, frames, len(batches)]
    return [regime, epochs, inputs, dict(state)]


def encoder_step(batches: Any, network: Any, steps: int, epochs: int, seed: int) -> list[object]:
    """Return the inputs that named an encoder's training on transcripts in 9f3b341."""
    speech: list[object] = [[batches.speech.signature(), batches.speech.alignments, 1.0, {}]]
    encoder = network.front_end.encoder.file_name
    inputs = [speech, batches.model.hmm.tree, encoder, epochs * math.ceil(steps / epochs), seed]
    names = ("cross_entropy", "mmi", "development_error", "development_cer")
    state = {"model": network.trained_state(), "history": {name: [] for name in names}}
    return ["EncoderTraining", epochs, inputs, state]


def gradient_checkpoint(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Return today's form of what a training by gradient had stored up to 9f3b341."""
    state = saved["state"]
    if "model" not in state:
        state = {"model": state, "history": {}}
    if "epoch" not in saved:
        return dict(state)
    steps = max((int(x["step"]) for x in saved["optimizer"]["state"].values()), default=0)
    epochs = dict.fromkeys(("ready", "started", "processed", "completed"), saved["epoch"])
    loop: dict[str, Any] = {"epoch_progress": {"total": epochs, "current": epochs}}
    loop["epoch_loop.state_dict"] = {"_batches_that_stepped": steps}
    progress = {"pytorch-lightning_version": "2.4.0", "epoch": saved["epoch"], "global_step": steps}
    progress["loops"] = {"fit_loop": loop}
    progress["state_dict"] = {f"network.{name}": x for name, x in state["model"].items()}
    progress |= {"optimizer_states": [saved["optimizer"]], "lr_schedulers": []}
    return {"lightning": progress | {"callbacks": {"History": state["history"]}}}


def index_listing(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the content of an `index.json` of any version, with all of today's keys."""
    written = len(stored["shards"])
    return {"inverted": [], "written": written, "next_model": None, "texts": None, **stored}


def with_full_signatures(
    indexed: Mapping[str, Any], indexed_at: Mapping[str, float], signatures: Mapping[Any, str]
) -> dict[str, Any]:
    """Replace the sampled signatures of index 1 and 2, except of files changed since indexing.

    Args:
        indexed: The `PieceLocation` of each indexed utterance, by id.
        indexed_at: The time at which each one's shard was written.
        signatures: Today's signature of each utterance of a corpus.
    """
    places = dict(indexed)
    if all(place.digest for place in places.values()):
        return places
    alike = defaultdict(list)
    for utterance in signatures:
        alike[sampled_signature(utterance)].append(utterance)
    for name, place in indexed.items():
        if not (candidates := alike.get(place.signature)):
            continue
        utterance = next((u for u in candidates if str(u.audio) == place.audio), candidates[0])
        audio = Path(place.audio) if Path(place.audio).is_file() else utterance.audio
        is_unchanged = audio != utterance.audio or audio.stat().st_mtime <= indexed_at[name]
        signature = signatures[utterance] if is_unchanged else place.signature
        places[name] = place._replace(audio=str(audio), signature=signature)
    return places


def sampled_signature(utterance: Any) -> str:
    """Return a digest of the span, and of the size, the start and the middle of the file."""
    size = utterance.audio.stat().st_size
    first = utterance.offset or 0
    digest = hashlib.sha256(
        ascii((size, first, utterance.start, utterance.end, utterance.channel)).encode()
    )
    with utterance.audio.open("rb") as stream:
        for place in (first, size // 2):
            stream.seek(place)
            digest.update(stream.read(SAMPLED_BYTES))
    return digest.hexdigest()[:32]
