"""From a corpus to normalized features: the front end, speaker groups, VTLN and CMVN."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sslspeech.data.corpus import Corpus
from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.extraction import AnyFrontEnd, rebuild_front_end, store_front_end
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.models import storage
from sslspeech.models.gmm import GMMBank
from sslspeech.recognition import vtln
from sslspeech.runtime.devices import CPU

MAX_GROUPS = 256


@dataclass(frozen=True)
class FeaturePipeline:
    """The steps that turn a corpus into normalized static features.

    Attributes:
        width: Features per frame; 0 until some have been seen.
        warp_model: Chooses each speaker's frequency warp, if there is VTLN.
        group_seconds: If not 0, short recordings of unknown speakers form groups of about this
            length, which then count as speakers.
        usual_mean: The training speakers' average mean, for speech too short to give its own.
    """

    front_end: AnyFrontEnd
    normalization: str = "mean"
    width: int = 0
    warp_model: GMMBank | None = None
    group_seconds: float = 0.0
    usual_mean: tuple[float, ...] = ()
    device: torch.device = CPU

    def fitted(self, features: FeatureSet) -> "FeaturePipeline":
        """Return a copy that remembers the width and the usual mean of the training speech."""
        means = features.means_of(features.utterances)
        return replace(self, width=features.width, usual_mean=tuple(means.mean(0).tolist()))

    def beside(self, scorer: EncoderFrontEnd | None) -> "FeaturePipeline":
        """Return the pipeline that also caches a scorer's states, if that shares its layers."""
        if not isinstance(self.front_end, EncoderFrontEnd) or self.front_end.companion is scorer:
            return self
        return replace(self, front_end=self.front_end.beside(scorer))

    def with_speakers(self, corpus: Corpus) -> Corpus:
        """Return the corpus with groups in place of unknown speakers, if grouping is on."""
        uses = Counter(utterance.speaker for utterance in corpus.utterances)
        if not self.group_seconds or list(uses.values()).count(1) < 2:
            return corpus
        features = FeatureSet(
            corpus, self.front_end, "speech", width=self.width, device=self.device
        )
        groups = _group_recordings(features, self.group_seconds)
        usable = (u for u in corpus.utterances if u.id in features.lengths)
        grouped = [replace(u, speaker=groups.get(u.id, u.speaker)) for u in usable]
        return replace(corpus, utterances=grouped)

    def __call__(self, corpus: Corpus) -> FeatureSet:
        return self._features(self.with_speakers(corpus), ())

    def per_utterance(self, corpus: Corpus) -> FeatureSet:
        """Return features in which no utterance depends on any other."""
        return self._features(corpus.per_utterance(), self.usual_mean)

    def _features(self, corpus: Corpus, usual_mean: tuple[float, ...]) -> FeatureSet:
        warps = {}
        if self.warp_model and isinstance(self.front_end, CepstralFrontEnd):
            warps = vtln.choose_warps(self.warp_model, corpus.utterances, self.front_end)
        return FeatureSet(
            corpus,
            self.front_end,
            self.normalization,
            warps,
            self.width,
            usual_mean,
            device=self.device,
        )

    def to(self, device: torch.device | str) -> "FeaturePipeline":
        """Return a copy that computes on `device`. An encoder is shared, so it moves for both."""
        if isinstance(self.front_end, EncoderFrontEnd):
            self.front_end.encoder.device = torch.device(device)
        return replace(self, device=torch.device(device))

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, bytes]]:
        """Return the pipeline as JSON values, tensors and files."""
        front_end, tensors, files = store_front_end(self.front_end)
        settings = {
            "front_end": front_end,
            "normalization": self.normalization,
            "width": self.width,
            "group_seconds": self.group_seconds,
            "usual_mean": list(self.usual_mean),
            "warp_model": self.warp_model and storage.describe_bank(self.warp_model),
        }
        if self.warp_model:
            return settings, self.warp_model.state_dict(), files
        return settings, tensors, files

    @classmethod
    def from_stored(
        cls, settings: Mapping[str, Any], tensors: Mapping[str, Tensor], files: Mapping[str, bytes]
    ) -> "FeaturePipeline":
        """Rebuild a pipeline from what `stored` returned."""
        bank = settings["warp_model"] and storage.rebuild_bank(settings["warp_model"], tensors)
        return cls(
            rebuild_front_end(settings["front_end"], tensors, files),
            settings["normalization"],
            settings["width"],
            bank,
            settings["group_seconds"],
            tuple(settings["usual_mean"]),
        )


def _group_recordings(features: FeatureSet, seconds: float) -> dict[str, str]:
    """Return, by id, a group for each short utterance that is its speaker's only one.

    A group lasts about `seconds`. Recordings that sound alike are then adapted together. `features`
    must be normalized by the speech's mean, which is what the groups are formed on.
    """
    uses = Counter(u.speaker for u in features.utterances)
    longest = seconds / 2 * features.front_end.frame_rate
    short = (u for u in features.utterances if features.lengths[u.id] < longest)
    alone = sorted((u for u in short if uses[u.speaker] == 1), key=lambda u: u.id)
    if len(alone) < 2:
        return {}
    means = features.means_of(alone)
    means = (means - means.mean(0)) / means.std(0).clamp(min=1e-6)
    count = min(MAX_GROUPS, max(1, round(features.subset(alone).seconds / seconds)))
    memberships = zip(alone, split_kmeans(means, count).tolist(), strict=True)
    return {u.id: f"group of recordings {index}" for u, index in memberships}
