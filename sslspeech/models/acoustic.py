"""An acoustic model: the HMMs of each decoding pass, with the projection that they share."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.models.gaussians import Constraints
from sslspeech.models.hmm import HMM
from sslspeech.models.network import StateNetwork
from sslspeech.models.storage import with_prefix

TREE_ARRAYS = ("sizes", "roots", "nodes", "questions")


@dataclass(frozen=True)
class AcousticModel:
    """What turns normalized static features into scores.

    Attributes:
        hmm: The model that searches.
        unadapted: If `hmm` was trained on speaker-adapted features, the model for a first pass.
        rescorer: A model with too wide a context to search with, which rescores `hmm`'s lattices.
        network: Scores `hmm`'s states too, in recognition. Alignment uses only the Gaussians.
    """

    projection: Projection
    hmm: HMM
    unadapted: HMM | None = None
    rescorer: HMM | None = None
    network: StateNetwork | None = None

    @property
    def hmms(self) -> dict[str, HMM]:
        """Those that it has, by field name."""
        named = {"hmm": self.hmm, "unadapted": self.unadapted, "rescorer": self.rescorer}
        return {name: hmm for name, hmm in named.items() if hmm is not None}

    def to(self, device: torch.device | str) -> "AcousticModel":
        """Move its HMMs and its network, in place."""
        for module in filter(None, (*self.hmms.values(), self.network)):
            module.to(device)
        return self

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As JSON values and tensors."""
        settings: dict[str, Any] = {"context": self.projection.context, "hmms": {}}
        tensors = {"projection": self.projection.matrix}
        for name, hmm in self.hmms.items():
            constraints = asdict(hmm.mixtures.gaussians.constraints)
            settings["hmms"][name] = {"width": hmm.tree.width, "constraints": constraints}
            arrays = {f"tree.{key}": torch.tensor(getattr(hmm.tree, key)) for key in TREE_ARRAYS}
            tensors |= {f"{name}.{key}": value for key, value in (arrays | hmm.arrays()).items()}
        if self.network:
            tensors |= {f"network.{key}": x for key, x in self.network.state_dict().items()}
        return settings, tensors

    @classmethod
    def from_stored(
        cls, settings: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> "AcousticModel":
        """The inverse of `stored`."""
        hmms = {}
        for name, description in settings["hmms"].items():
            own = with_prefix(tensors, name)
            arrays = (own[f"tree.{key}"].numpy() for key in TREE_ARRAYS)
            tree = ContextTree(description["width"], *arrays)
            hmms[name] = HMM.from_arrays(tree, Constraints(**description["constraints"]), own)
        network = (
            StateNetwork.from_arrays(own) if (own := with_prefix(tensors, "network")) else None
        )
        return cls(Projection(settings["context"], tensors["projection"]), **hmms, network=network)
