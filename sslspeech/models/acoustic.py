"""An acoustic model: the HMMs of each decoding pass, with the projection that they share."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.models.gaussians import Constraints
from sslspeech.models.hmm import HMM
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.network import StateNetwork
from sslspeech.models.scorers import GaussianScorer, StateScorer, WeightedSum
from sslspeech.models.storage import SCORER_KEY, StoredModel, with_prefix
from sslspeech.models.tuned_encoder import TunedEncoder

TREE_ARRAYS = ("sizes", "roots", "nodes", "questions")
SCORER_KINDS: Mapping[str, type[StateScorer]] = {
    kind.KIND: kind for kind in (GaussianScorer, StateNetwork, TunedEncoder, ModuleScorer)
}

Scorer = TypeVar("Scorer", bound=StateScorer)


@dataclass(frozen=True)
class AcousticModel:
    """What turns normalized static features into scores.

    Attributes:
        hmm: The model that searches.
        unadapted: If `hmm` was trained on speaker-adapted features, the model for a first pass.
        rescorer: A model with too wide a context to search with, which rescores `hmm`'s lattices.
        scorer: Scores `hmm`'s states in recognition. Alignment uses only the Gaussians.
    """

    projection: Projection
    hmm: HMM
    unadapted: HMM | None = None
    rescorer: HMM | None = None
    scorer: StateScorer = field(default_factory=GaussianScorer)

    @property
    def hmms(self) -> dict[str, HMM]:
        """Those that it has, by field name."""
        named = {"hmm": self.hmm, "unadapted": self.unadapted, "rescorer": self.rescorer}
        return {name: hmm for name, hmm in named.items() if hmm is not None}

    @property
    def is_mixed(self) -> bool:
        """Whether more than its Gaussians score the states."""
        return isinstance(self.scorer, WeightedSum)

    @property
    def files(self) -> Mapping[str, bytes]:
        """The weights of any encoder that scores its states, which are stored beside the rest."""
        return self.scorer.stored().files

    def part(self, kind: type[Scorer]) -> Scorer | None:
        """Return the part of its scorer that is of this class, if there is one."""
        return next((x for x in self.scorer.modules() if isinstance(x, kind)), None)

    def gaussians_alone(self) -> "AcousticModel":
        """Return the model with only its Gaussians as the scorer."""
        return replace(self, scorer=GaussianScorer())

    def to(self, device: torch.device | str) -> "AcousticModel":
        """Move its HMMs and its scorer, in place."""
        for module in (*self.hmms.values(), self.scorer):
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
        if self.is_mixed:
            scorer = self.scorer.stored()
            settings[SCORER_KEY] = scorer.settings
            tensors |= scorer.tensors
        return settings, tensors

    @classmethod
    def from_stored(
        cls,
        settings: Mapping[str, Any],
        tensors: Mapping[str, Tensor],
        files: Mapping[str, bytes] | None = None,
    ) -> "AcousticModel":
        """The inverse of `stored`."""
        hmms = {}
        for name, description in settings["hmms"].items():
            own = with_prefix(tensors, name)
            arrays = (own[f"tree.{key}"].numpy() for key in TREE_ARRAYS)
            tree = ContextTree(description["width"], *arrays)
            hmms[name] = HMM.from_arrays(tree, Constraints(**description["constraints"]), own)
        scorer: StateScorer = GaussianScorer()
        if SCORER_KEY in settings:
            stored = StoredModel(WeightedSum.KIND, settings[SCORER_KEY], dict(tensors), files or {})
            scorer = WeightedSum.of_stored_parts(stored, SCORER_KINDS)
        return cls(Projection(settings["context"], tensors["projection"]), **hmms, scorer=scorer)
