"""How a speech model reads a corpus: its front end, normalization and frequency warps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sslspeech.data.corpus import Corpus
from sslspeech.estimation import vtln
from sslspeech.features.batches import FeatureSet
from sslspeech.features.extraction import AnyFrontEnd, describe_front_end, rebuild_front_end
from sslspeech.features.front_end import FrontEnd
from sslspeech.models import storage
from sslspeech.models.gmm import GMMBank


@dataclass(frozen=True)
class Listener:
    """Turns a corpus into normalized static features.

    Attributes:
        width: Features per frame; 0 until some have been seen.
        warp_model: Chooses each speaker's frequency warp, if there is VTLN.
    """

    front_end: AnyFrontEnd
    normalization: str = "mean"
    width: int = 0
    warp_model: GMMBank | None = None

    def __call__(self, corpus: Corpus) -> FeatureSet:
        warps = {}
        if self.warp_model and isinstance(self.front_end, FrontEnd):
            warps = vtln.choose_warps(self.warp_model, corpus.utterances, self.front_end)
        return FeatureSet(corpus, self.front_end, self.normalization, warps, self.width)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As JSON values and tensors."""
        settings = {
            "front_end": describe_front_end(self.front_end),
            "normalization": self.normalization,
            "width": self.width,
            "warp_model": self.warp_model and storage.describe_bank(self.warp_model),
        }
        return settings, self.warp_model.state_dict() if self.warp_model else {}

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "Listener":
        """The inverse of `stored`."""
        bank = settings["warp_model"] and storage.rebuild_bank(settings["warp_model"], tensors)
        return cls(
            rebuild_front_end(settings["front_end"]),
            settings["normalization"],
            settings["width"],
            bank,
        )
