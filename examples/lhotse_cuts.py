"""Lhotse's cuts in, and supervisions with machine transcripts out.

python lhotse_cuts.py transcribed_cuts.jsonl.gz untranscribed_cuts.jsonl.gz
"""

import sys

from lhotse import CutSet, load_manifest

import sslspeech

transcribed, untranscribed = (CutSet.from_file(path).to_eager() for path in sys.argv[1:3])

# Cuts may be perturbed, padded or mixed. Their copies must not serve as development speech.
training = transcribed + transcribed.perturb_speed(0.9) + transcribed.perturb_speed(1.1)
settings = {"data.path": training, "data.development": 0, "model.stages": ["mono", "tri"]}
run = sslspeech.train("recognize", settings)
for name, reason in run.skipped.items():
    print(f"not trained on {name}: {reason}")

# Keep the four fifths of the machine's transcripts that it is surest of.
choices = run.model.select(untranscribed, "confidence", share=0.8, out_dir="pseudo_labels")
for name, reason in choices.skipped.items():
    print(f"not transcribed {name}: {reason}")

cuts = CutSet.from_manifests(
    recordings=load_manifest("pseudo_labels/recordings.jsonl.gz"),
    supervisions=load_manifest("pseudo_labels/supervisions.jsonl.gz"),
).trim_to_supervisions()
for cut in cuts:
    (supervision,) = cut.supervisions
    print(supervision.id, f"{supervision.confidence:.2f}", supervision.text)
