"""The starting model: maximum likelihood on the labeled rows, from k-means or by splitting."""

import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.errors import InputError, name_some
from sslspeech.estimation import updates
from sslspeech.estimation.accumulation import blocked_statistics
from sslspeech.estimation.ascent import DEFAULT_BATCH_SIZE
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.splitting import split_gaussians
from sslspeech.estimation.statistics import Accumulators
from sslspeech.models.covariance import Covariance
from sslspeech.models.gaussians import Constraints, Gaussians
from sslspeech.models.gmm import GMMBank

EM_ITERATIONS = 10
EM_ITERATIONS_PER_SPLIT = 4
MAX_COVARIANCE_VALUES = 1 << 27


@dataclass(frozen=True)
class Structure:
    """The size and shape of a bank.

    Attributes:
        covariance: See `Covariance`.
        components: Gaussians per class.
        rows_per_component: If set, each class instead gets a Gaussian per this many labeled rows.
        init: `kmeans` or `split`.
        constraints: See `Constraints`.
    """

    covariance: Covariance = Covariance.DIAG
    components: int = 1
    rows_per_component: float | None = None
    init: str = "kmeans"
    constraints: Constraints = field(default_factory=Constraints)

    def __post_init__(self) -> None:
        if self.init not in ("kmeans", "split"):
            raise InputError(f"init must be kmeans or split, not {self.init!r}")
        if self.rows_per_component is not None and not self.rows_per_component >= 1:
            raise InputError(f"rows_per_component must be 1 or more: {self.rows_per_component}")

    def wanted(self, rows: int) -> int:
        """How many Gaussians a class with `rows` labeled rows should have."""
        if self.rows_per_component is None:
            return self.components
        return max(1, round(rows / self.rows_per_component))

    def describe(self) -> str:
        """A short name for tables and logs."""
        parts = [self.covariance.value]
        if self.rows_per_component is None:
            parts.append(f"{self.components} per class")
        else:
            parts.append(f"one per {self.rows_per_component:g} rows")
        if self.constraints.shrinkage:
            parts.append(f"shrinkage {self.constraints.shrinkage:g}")
        if self.constraints.rank:
            parts.append(f"rank {self.constraints.rank}")
        return ", ".join(parts)


@torch.no_grad()
def initialize(data: TrainingSet, structure: Structure, seed: int = 0) -> GMMBank:
    """Fit the supervised starting model.

    A class gets no more Gaussians than it has distinct rows. One with no labeled row gets a
    single Gaussian and a prior too small ever to be predicted.
    """
    labeled = data.labeled
    counts = torch.bincount(labeled.labels, minlength=data.classes)
    members = labeled.features[labeled.labels.argsort(stable=True)].split(counts.tolist())
    sizes = [max(1, min(structure.wanted(len(rows)), _distinct(rows))) for rows in members]
    _check_size(structure.covariance, sum(sizes), labeled.features.shape[1])

    template = Gaussians(1, labeled.features.shape[1], structure.covariance, structure.constraints)
    template.to(labeled.features.device)
    _set_standardization(template, [source.features for source in data.sources()])

    if structure.init == "kmeans":
        clusters = torch.empty_like(labeled.labels)
        offset = 0
        for index, (rows, size) in enumerate(zip(members, sizes, strict=True)):
            found = _cluster(template.standardize(rows), size, seed)
            clusters[labeled.labels == index] = offset + found
            offset += size
        bank = _from_clusters(template, LabeledRows(labeled.features, clusters), sizes)
    else:
        bank = _from_clusters(template, labeled, [1] * data.classes)
    bank.log_priors.copy_((counts.double() / len(labeled)).clamp(min=1e-30).log())

    generator = torch.Generator().manual_seed(seed)
    while list(bank.components) != sizes:
        _run_em(bank, labeled, EM_ITERATIONS_PER_SPLIT)
        bank = split_components(bank, sizes, generator)
    _run_em(bank, labeled, EM_ITERATIONS if max(sizes) > 1 else 2)
    return bank


def initialization_notes(bank: GMMBank, data: TrainingSet, structure: Structure) -> list[str]:
    """What `initialize` had to do about scarce or degenerate data, for the log."""
    counts = torch.bincount(data.labeled.labels, minlength=data.classes).tolist()
    dropped = sum(map(structure.wanted, counts)) - bank.gaussians.count
    first = data.labeled.features[0]
    varies = torch.stack([(rows.features != first).any(0) for rows in data.sources()]).any(0)
    constant = (torch.nonzero(~varies)[:, 0] + 1).tolist()
    notes = {
        f"dropped {dropped} Gaussians: a class gets at most one per distinct row": dropped,
        f"feature {name_some(constant)} is constant; its variance is floored": constant,
        f"{counts.count(1)} class(es) have a single labeled row": counts.count(1),
        f"{counts.count(0)} class(es) have no labeled row and are never predicted": counts.count(0),
    }
    return [note for note, applies in notes.items() if applies]


@torch.no_grad()
def split_components(bank: GMMBank, sizes: list[int], generator: torch.Generator) -> GMMBank:
    """Split each class's heaviest Gaussians in two, at most once each, toward `sizes`."""
    split = split_gaussians(bank.gaussians, bank.log_weights(), bank.components, sizes, generator)
    larger = GMMBank(split.gaussians, split.sizes)
    larger.weight_logits.copy_(bank.log_weights()[split.sources] + split.log_shares)
    larger.log_priors.copy_(bank.log_priors)
    return larger


def _distinct(rows: Tensor) -> int:
    direction = torch.linspace(1, 2, rows.shape[1], dtype=torch.float64, device=rows.device).log1p()
    return len((rows * direction).sum(1).unique())


def _check_size(kind: Covariance, gaussians: int, dimension: int) -> None:
    values = (1 if kind.is_tied else gaussians) * dimension ** (2 if kind.is_matrix else 1)
    if values > MAX_COVARIANCE_VALUES:
        raise InputError(
            f"{gaussians} Gaussians with {kind.value} covariances in {dimension} dimensions need "
            f"{values:,} values, over the limit of {MAX_COVARIANCE_VALUES:,}. "
            "Use fewer components, or a tied or diagonal covariance."
        )


def _set_standardization(gaussians: Gaussians, sets: list[Tensor]) -> None:
    """Centre and scale by the data's mean and deviation; a constant column keeps its unit."""
    blocks = [block for rows in sets for block in rows.split(DEFAULT_BATCH_SIZE)]
    count, origin = sum(map(len, blocks)), blocks[0][0].double()
    mean = origin + sum((block - origin).sum(0) for block in blocks) / count
    variance = torch.stack([(block - mean).square().sum(0) for block in blocks]).sum(0) / count
    # Rounded to the features' dtype, so that scoring in that dtype subtracts exactly this.
    deviation = variance.sqrt().to(blocks[0].dtype)
    gaussians.center.copy_(mean.to(blocks[0].dtype))
    gaussians.scale.copy_(torch.where(deviation > 0, deviation, 1.0))


def _cluster(rows: Tensor, size: int, seed: int) -> Tensor:
    if size == 1:
        return rows.new_zeros(len(rows), dtype=torch.long)
    # Imported here because it takes a second, and using a model never needs it.
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # An empty cluster is handled.
        found = KMeans(size, n_init=1, random_state=seed % 2**32).fit_predict(rows.cpu().numpy())
    return torch.as_tensor(found, dtype=torch.long, device=rows.device)


def _from_clusters(template: Gaussians, clusters: LabeledRows, sizes: list[int]) -> GMMBank:
    """A Gaussian at each cluster's mean, all with the pooled within-cluster covariance."""
    kind = template.covariance
    gaussians = template.select(clusters.labels.new_zeros(sum(sizes)))
    rows = gaussians.standardize(clusters.features).double()
    occupancy = torch.bincount(clusters.labels, minlength=gaussians.count).double()
    means = torch.zeros_like(gaussians.standard_means).index_add_(0, clusters.labels, rows)
    means /= occupancy.clamp(min=1)[:, None]

    residuals = rows - means[clusters.labels]
    pooling = Covariance.TIED if kind.is_matrix else Covariance.TIED_DIAG
    freedom = len(rows) - occupancy.count_nonzero()
    # One pseudo-observation of the data's own variance serves when every cluster is a single row.
    pooled = (pooling.outer(residuals, residuals) + gaussians.anchor) / (freedom + 1)
    # Correlations need many rows per dimension before they can be believed.
    trust = 0.0 if kind.is_tied else freedom / (freedom + gaussians.dimension)
    uncorrelated = kind.from_diagonal(kind.diagonal(pooled))
    anchor, _ = updates.floor_covariances(gaussians, uncorrelated + trust * (pooled - uncorrelated))
    gaussians.anchor.copy_(anchor)
    gaussians.assign(means, anchor)

    bank = GMMBank(gaussians, sizes)
    bank.weight_logits.copy_(updates.shares(bank, occupancy).log())
    return bank


@torch.inference_mode()
def _run_em(bank: GMMBank, labeled: LabeledRows, iterations: int) -> None:
    """Not by the fused kernel, which rounds differently: the names of a release's checkpoints
    depend on every bit of the starting model."""
    for _ in range(iterations):
        scorer = bank.scorer(labeled.features.dtype)
        free, own = blocked_statistics(bank, scorer, labeled.features, labeled.labels)
        Objective("mle").update(bank, Accumulators(own, free, free))
