"""Lightning's strategies, for ranks that `processes` has already started."""

from typing import Any

from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from sslspeech.runtime import ranks

FINDS_UNUSED = "ddp_find_unused_parameters_true"  # Lightning's name for that kind of DDP.


class PassStrategy(SingleDeviceStrategy):
    """For a regime that adds up its own sums, whose ranks have different numbers of batches.

    The ranks still agree on when to stop, and only the first writes a callback's checkpoints.
    """

    @property
    def is_global_zero(self) -> bool:
        return ranks.world().rank == 0

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        return ranks.on_rank_zero(lambda: obj)

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        decisions = ranks.all_gather(bool(decision))
        return min(decisions) if all else max(decisions)


class _RunningRanks(LightningEnvironment):
    """Describes each rank as a node with one device, which leaves Lightning nothing to launch."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def node_rank(self) -> int:
        return ranks.world().rank

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """Leave the environment as it is, for the run's next fit."""


def distributed_arguments(finds_unused: bool) -> dict[str, Any]:
    """Return the arguments of a `Trainer` that trains by DDP in the ranks' process group."""
    world = ranks.world()
    assert world.device is not None
    strategy = DDPStrategy(
        parallel_devices=[world.device],
        cluster_environment=_RunningRanks(),
        find_unused_parameters=finds_unused,
    )
    return {"strategy": strategy, "devices": 1, "num_nodes": world.size, "plugins": []}
