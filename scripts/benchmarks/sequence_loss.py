"""LF-MMI's loss and gradient, on the graphs of a triphone model of synthetic speech."""

import contextlib
import io
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import sslspeech
from benchmarks.k2_peer import K2Batch, k2_peer
from benchmarks.measuring import median_seconds
from sslspeech.data.corpora.synthetic import synthetic_corpus

BATCH_SECONDS = 60
BATCHES = 4
SCALE = 0.125  # As in fine-tuning.


def triphone_model(device: torch.device) -> sslspeech.Recognizer:
    """Train a small recognizer on the built-in speech."""
    settings = {"model.stages": ["mono", "tri"], "trainer.max_epochs": 8, "data.development": 0}
    settings |= {"trainer.accelerator": "cpu"}  # So that every device gets the same graphs.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        run = sslspeech.train("recognize", settings | {"output_dir": folder})
        model: sslspeech.Recognizer = run.model
    return model.to(device, "builtin")


def run(repeats: int, device: torch.device, batch_seconds: float = BATCH_SECONDS) -> dict[str, Any]:
    model = triphone_model(device)
    every = model.batches(synthetic_corpus("en"), batch_seconds)
    batches = [every[at * len(every) // BATCHES] for at in range(BATCHES)]
    emissions = [(SCALE * model.emissions(batch)).log_softmax(2) for batch in batches]
    generator = torch.Generator().manual_seed(0)
    # CTC's graph of n tokens has 2n + 1 states.
    sizes = [torch.tensor([x.fsa.states // 2 for x in batch.numerators]) for batch in batches]
    targets = [torch.randint(1, every.states, (int(n.sum()),), generator=generator) for n in sizes]

    def with_gradients(loss: Callable[[Tensor, int], Tensor]) -> Callable[[], float]:
        def one_pass() -> float:
            losses = [loss(x.clone().requires_grad_(), at).sum() for at, x in enumerate(emissions)]
            for value in losses:
                value.backward()
            return float(sum(value.detach().cpu() for value in losses))

        return one_pass

    def mmi(scores: Tensor, at: int) -> Tensor:
        batch = batches[at]
        return sslspeech.mmi_loss(scores, batch.lengths, batch.numerators, batch.denominator)

    def numerator(scores: Tensor, at: int) -> Tensor:
        return -sslspeech.forward_backward(scores, batches[at].lengths, batches[at].numerators)[0]

    def ctc(scores: Tensor, at: int) -> Tensor:
        arguments = targets[at].to(device), batches[at].lengths, sizes[at]
        return torch.nn.functional.ctc_loss(scores.transpose(0, 1), *arguments, reduction="sum")

    losses = {"sslspeech": mmi, "numerator": numerator, "ctc_loss": ctc}
    calls: dict[str, Any] = {name: with_gradients(loss) for name, loss in losses.items()}
    with k2_peer(list(map(_for_k2, emissions, batches)), device) as k2:
        seconds = median_seconds(calls | ({"k2": k2} if k2 else {}), repeats)
    for name, value in seconds.items():
        print(f"{name:32}{value:8.3f} s")
    speedup = {"ctc_loss": round(seconds["ctc_loss"] / seconds["numerator"], 2)}
    speedup |= {"k2": round(seconds["k2"] / seconds["sslspeech"], 2)} if k2 else {}
    return {
        "seconds": round(seconds["sslspeech"], 4),
        "numerator_seconds": round(seconds["numerator"], 4),
        "peer_seconds": {name: round(seconds[name], 4) for name in speedup},
        "speedup": speedup,
        "frames": sum(int(batch.lengths.sum()) for batch in batches),
        "denominator": {"states": every.denominator.fsa.states, "arcs": len(every.denominator.lm)},
        # The two differ a little, because k2 prunes its lattices.
        "loss": {"sslspeech": calls["sslspeech"](), "k2": k2.total if k2 else None},
    }


def _for_k2(emissions: Tensor, batch: sslspeech.Batch) -> K2Batch:
    numerators: Sequence[Any] = [graph.over_states for graph in batch.numerators]
    denominators = [batch.denominator.over_states] * len(numerators)
    return K2Batch(emissions, batch.lengths, [(-1.0, numerators), (1.0, denominators)])
