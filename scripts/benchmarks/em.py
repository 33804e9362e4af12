"""One EM pass over 100,000 x 39 float32 rows with 512 diagonal Gaussians."""

import warnings
from copy import deepcopy
from typing import Any
from unittest.mock import patch

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor

from benchmarks.measuring import median_ratio, median_seconds, peak_bytes
from sslspeech.estimation import accumulation, posterior_kernel
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.gmm import GMMBank

ROWS, DIMENSION, GAUSSIANS = 100_000, 39, 512
# The compiled kernel's work grows with the Gaussians that have a share in each row. This spread
# of the synthetic clusters gives as many as a model of this size has on AN4's MFCCs: 30 to 40.
SPREAD = 0.97
GEMM_SIZE = 2048


def synthetic_rows(count: int) -> Tensor:
    """Rows from overlapping Gaussian clusters; a longer draw has the same clusters."""
    generator = torch.Generator().manual_seed(0)
    centers = SPREAD * torch.randn(GAUSSIANS, DIMENSION, generator=generator)
    rows = centers[torch.randint(GAUSSIANS, (count,), generator=generator)]
    return rows.add_(torch.randn(count, DIMENSION, generator=generator))


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    many = synthetic_rows(10 * ROWS)
    rows = many[:ROWS]
    peer = GaussianMixture(
        GAUSSIANS, covariance_type="diag", max_iter=5, init_params="k-means++", random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        peer.fit(rows.numpy())
    start = GMMBank(Gaussians(GAUSSIANS, DIMENSION), [GAUSSIANS])
    start.gaussians.assign(torch.tensor(peer.means_), torch.tensor(peer.covariances_))
    start.weight_logits.data.copy_(torch.tensor(peer.weights_).log())

    start, many = start.to(device), many.to(device)

    def ours(features: Tensor = many[:ROWS]) -> Tensor:
        bank = deepcopy(start)
        Objective("generative", alpha=1).update(bank, accumulation.accumulate(bank, features))
        return bank.gaussians.standard_means.detach().cpu()  # Waits for a GPU.

    def tensor_form() -> Tensor:
        with patch.multiple(
            accumulation,
            fused_statistics=accumulation.blocked_statistics,
            weighted_sums=accumulation.dense_weighted_sums,
        ):
            return ours()

    def scikit_learn() -> Tensor:
        # The body of its EM loop; `fit` would add input checks and a second E step.
        mixture = deepcopy(peer)
        mixture._m_step(rows.numpy(), mixture._e_step(rows.numpy())[1])
        return torch.tensor(mixture.means_)

    with torch.no_grad():
        scorer = start.scorer(rows.dtype)
        blocks = scorer.expand(many[:ROWS]).split(scorer.block_rows)
        scores = blocks[0] @ scorer.weights

    def scoring_product() -> float:
        for block in blocks:  # In blocks that stay in the cache, which is torch's fastest way.
            torch.mm(block, scorer.weights, out=scores[: len(block)])
        return scores[0, 0].item()

    square, product = torch.randn(2, GEMM_SIZE, GEMM_SIZE, device=device)
    calls = {
        "sslspeech": ours,
        "sslspeech, tensor form only": tensor_form,
        "scikit-learn": scikit_learn,
        "torch's scoring product alone": scoring_product,
        "torch GEMM": lambda: torch.mm(square, square, out=product)[0, 0].item(),
    }
    seconds = median_seconds(calls, repeats)
    for name, value in seconds.items():
        print(f"{name:32}{value:8.3f} s")

    # The pass as two dense products; the compiled kernel skips most of the second.
    flops = 4 * ROWS * (2 * DIMENSION + 1) * GAUSSIANS
    gemm_rate = 2 * GEMM_SIZE**3 / seconds["torch GEMM"]
    likely = scores > scores.amax(1, keepdim=True) + posterior_kernel.cutoff(rows.dtype)
    return {
        "seconds": round(seconds["sslspeech"], 4),
        "speedup": {"scikit-learn": round(seconds["scikit-learn"] / seconds["sslspeech"], 2)},
        "times_the_scoring_product": round(
            seconds["sslspeech"] / seconds["torch's scoring product alone"], 2
        ),
        "gemm_gflops": round(gemm_rate / 1e9, 1),
        "share_of_gemm_rate": round(flops / seconds["sslspeech"] / gemm_rate, 2),
        "tensor_form_share_of_gemm_rate": round(
            flops / seconds["sslspeech, tensor form only"] / gemm_rate, 2
        ),
        "time_ratio_at_10x_rows": round(median_ratio(lambda: ours(many), ours, repeats), 2),
        "working_megabytes": round(peak_bytes(ours, device) / 1e6, 2),
        "working_megabytes_at_10x_rows": round(peak_bytes(lambda: ours(many), device) / 1e6, 2),
        "likely_gaussians_per_row": round(float(likely.sum(1).double().mean()), 1),
        "largest_difference_in_means": float((ours() - scikit_learn()).abs().max()),
    }
