"""The peak memory of training a recognizer of one size on 4 and on 40 hours.

The hours are the synthetic corpus, listed again and again under other ids and speakers.
"""

import json
import os
import subprocess
import sys
import tempfile
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch

from sslspeech.data.audio import audio_info
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.readers import read_speech

HOURS = (4, 40)
SPEAKER_UTTERANCES = 500
SETTINGS = (
    *("+experiment=recognize", "model.stages=[mono,tri]", "model.gaussians=2000"),
    *("model.tied_states=500", "trainer.max_epochs=2", "data.development=0", "data.test=0"),
)


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        _train(0.1, Path(scratch), device)  # Compiling the kernels takes memory too.
        runs = {hours: _train(hours, Path(scratch), device) for hours in HOURS}
    (few, less), (many, more) = ((hours, x["peak_megabytes"]) for hours, x in runs.items())
    return {
        "seconds": runs[many]["seconds"],
        "speedup": {},
        "megabytes_per_further_hour": round((more - less) / (many - few), 1),
        "by_hours": runs,
    }


def _train(hours: float, folder: Path, device: torch.device) -> dict[str, float]:
    table, output = folder / f"{hours}.csv", folder / f"{hours}"
    spoken = read_speech(synthetic_corpus("en")).utterances
    count = round(3600 * hours * len(spoken) / sum(audio_info(u.audio)[1] for u in spoken))
    listed = enumerate(islice(cycle(spoken), count))
    rows = ((n, u.audio, u.text, n // SPEAKER_UTTERANCES) for n, u in listed)
    table.write_text(format_csv(("id", "audio", "text", "speaker"), rows), "utf-8")
    places = f"data.path={table}", f"output_dir={output}", f"trainer.accelerator={device.type}"
    process = subprocess.Popen(
        [sys.executable, "-m", "sslspeech", "train", *SETTINGS, *places],
        stdout=subprocess.DEVNULL,
        env={**os.environ, "OMP_NUM_THREADS": str(torch.get_num_threads())},
    )
    usage = os.wait4(process.pid, 0)[2]
    seconds = json.loads((output / "metrics.json").read_bytes())["seconds"]
    return {"utterances": count, "seconds": seconds, "peak_megabytes": usage.ru_maxrss // 1024}
