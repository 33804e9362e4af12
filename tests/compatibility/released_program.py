"""A user's program, written against a release. It runs in the folder that holds its files.

    python released_program.py store RELEASE           trains and stores each kind of thing
    python released_program.py use RELEASE PYTHON_MD   opens them, and writes used.json

`use` touches only what the release made public, so any later release must be able to run it.
"""

import ast
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import sslspeech
from sslspeech.cli.main import main

FIRST, SECOND, THIRD = "4a402f1", "119bc76", "9f3b341"
SMALL = "trainer.max_epochs=2 model.dimension=16 model.splice=1 model.size=0.3"
WEIGHTS = "decoding.lm_weight=14 decoding.word_bonus=0"
RUNS = {
    "vowels": "+experiment=classify data.path=vowels.csv model=gmm objective.alpha=0.2 "
    "objective.tau=25 trainer.max_epochs=4",
    "asr": f"+experiment=recognize data.path=corpus {SMALL} model.context=5",
    "better": f"+experiment=self_train data.path=corpus data.labeled=0.6 {SMALL} {WEIGHTS} "
    "model.stages=[mono] study.sizes=[] study.methods=[] study.start_epochs=2 selection.rounds=1 "
    "objective=hybrid objective.alpha=0.1 objective.tau=25 decoding.beam=10",
    "units": f"+experiment=units data.path=corpus {SMALL} units.count=10 units.iterations=3 "
    "model.context=1 units.pseudo_words=5 decoding.lattice_beam=2",
    "topics": "+experiment=topics data.path=corpus data.labels=labels.csv tokenizer=runs/units "
    "data.folds=2",
    "multi": f"+experiment=multilingual data.corpora={{en:corpus}} {SMALL}",
    "phones": "+experiment=classify data.path=segmented data.tier=phones model=gmm "
    "model.components=1 objective=mle",
}
# What the second release added. The folder `openai/whisper-base` holds a tiny encoder.
LATER_RUNS = {
    "encoded": f"+experiment=recognize data.path=corpus {SMALL} features=whisper "
    "model.stages=[mono,lda] model.network=true data.text=sentences.txt decoding.lm_order=4 "
    "decoding.beam=8 decoding.lattice_beam=3 features.dimension=32",
}
THIRD_RUNS = {
    "tuned": f"+experiment=fine_tune objective=mmi data.path=corpus {SMALL} {WEIGHTS} "
    "features.dimension=32 model.stages=[mono] study.start_epochs=2 decoding.vocabulary=open "
    "decoding.beam=8 decoding.lattice_beam=3 fine_tune.steps=4 fine_tune.speeds=1 "
    "fine_tune.gaussian_weight=0.4 +trainer.precision=32-true",
}
SEARCH = "--device cpu --engine builtin"
READING = "--encoding utf-8 --tier words --channel 0 --allow-pipes"
COMMANDS = [
    "classify runs/vowels new.csv --header --decimal . --id-column id --encoding utf-8",
    "classify runs/phones segmented --tier phones --channel 0",
    f"transcribe runs/asr recordings --format ctm --lm other.arpa {SEARCH} {READING}",
    "transcribe runs/better/model recordings --format text",
    f"align runs/asr corpus/m1 aligned --device cpu {READING}",
    f"select runs/better archive --method confidence --share 0.5 --unit phones {SEARCH} {READING}",
    f"tokenize runs/units recordings --unit words {SEARCH} {READING}",
    "tokenize runs/multi recordings --textgrids tokens",
    f"topics runs/topics recordings {SEARCH} {READING}",
    f"search unit_index --audio word.wav --top 3 --width 2 --trust 0.2 --report hits.html {SEARCH}",
    f"index runs/units more_recordings unit_index {SEARCH} {READING}",
    "search unit_index --audio more_recordings --combine --no-rescore",
    "search my_index --phones bɹɛd",
    f"validate corpus --lexicon lexicon.txt {READING}",
]
LATER_COMMANDS = [
    f"transcribe runs/encoded recordings --out-dir drafts --format srt {SEARCH}",
    "transcribe runs/encoded recordings --format ctm",
    "align runs/encoded corpus/m2 subtitles --format vtt --lexicon lexicon.txt --exact",
    "align runs/encoded corpus/f1 paused --pause-label sil --report alignments.html",
    "select runs/encoded archive --to-transcribe 0.1",
    "search frame_index --audio word.wav --top 3 --textgrids hits",
    "index whisper more_recordings frame_index --device cpu",
    "search frame_index --audio more_recordings --combine --elan elan_hits",
    "search encoded_index --text we",
    "search encoded_index --audio word.wav --top 3",
    "validate corpus --letters :",
]
THIRD_COMMANDS = [
    f"transcribe runs/tuned recordings --format ctm {SEARCH}",
    "validate drafted_elan",
    "validate drafted_textgrid",
    "validate drafted_elan --trust-drafts",
]
WRITTEN = (
    *("aligned/*", "tokens/*", "textgrids/*", "own.arpa"),
    *("drafts/*", "subtitles/*", "paused/*", "hits/*"),
)


def runs_of(release):
    return (
        RUNS | ({} if release == FIRST else LATER_RUNS) | (THIRD_RUNS if release == THIRD else {})
    )


def commands_of(release):
    return COMMANDS + LATER_COMMANDS * (release != FIRST) + THIRD_COMMANDS * (release == THIRD)


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(line.split())
    return printed.getvalue()


def train(name, folder, more=""):
    from hydra.core.global_hydra import GlobalHydra

    GlobalHydra.instance().clear()
    command(f"train {runs_of(THIRD)[name]} trainer.accelerator=cpu output_dir={folder} {more}")


def store(release):
    """Only the release runs this, so it may reach inside to stop a run where a kill could."""
    from sslspeech.training.checkpoints import Checkpoints

    package = "experiments" if release == FIRST else "training"
    RunFolder = importlib.import_module(f"sslspeech.{package}.run_folder").RunFolder
    finish, save = RunFolder.finish, Checkpoints.save

    def keep_checkpoints(folder, *results):
        shutil.copytree(folder.path, Path("unfinished") / folder.path.name)
        finish(folder, *results)

    def stop_after_saving(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with patch.object(RunFolder, "finish", keep_checkpoints):
        for name in runs_of(release):
            train(name, f"runs/{name}")
            if name == "asr":
                segment_phones()
    with patch.object(Checkpoints, "save", stop_after_saving):
        for name in ("asr", "vowels"):
            with contextlib.suppress(SystemExit):
                train(name, f"interrupted/{name}", "checkpoint_seconds=0")

    def stop_within_the_encoders_training(kept, path, value):
        save(kept, path, value)
        if isinstance(value, dict) and "epoch" in value and "model" in value["state"]:
            raise KeyboardInterrupt

    if release == THIRD:
        stopping = patch.object(Checkpoints, "save", stop_within_the_encoders_training)
        with stopping, contextlib.suppress(SystemExit):
            train("tuned", "interrupted/tuned", "checkpoint_seconds=0")
    for path in ("other.arpa", "big.arpa"):
        sslspeech.load("runs/asr").save_lm(path)
    sslspeech.load("runs/multi").index("archive", "my_index")
    sslspeech.load("runs/units").index("archive", "unit_index")
    sslspeech.SemiSupervisedGMM(alpha=0.1).fit(*rows_and_labels()).save("runs/estimator")
    if release != FIRST:
        sslspeech.load("runs/encoded").index("archive", "encoded_index")
        sslspeech.EncoderIndex.create("archive", "frame_index")
    if release == THIRD:
        for form in ("elan", "textgrid", "srt"):
            folder = shutil.copytree("recordings", f"drafted_{form}")
            sslspeech.load("runs/asr").transcribe(folder, folder, format=form)


def segment_phones():
    sslspeech.load("runs/asr").align("corpus/m1", "segmented")
    for path in Path("corpus/m1").glob("*.wav"):
        shutil.copy(path, "segmented")


def rows_and_labels():
    labels = np.arange(90) % 3
    rows = np.random.default_rng(0).normal(size=(90, 4)) + 2 * labels[:, None]
    return rows, np.where(np.arange(90) < 45, labels, -1)


def plain(value):
    """As JSON values. Of an object that is no record, only its class is public."""
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, sslspeech.Lattice):
        arcs = ("sources", "targets", "labels", "acoustic", "lm", "times", "symbols")
        return {name: plain(getattr(value, name)) for name in arcs}
    if type(value).__name__ in sslspeech.__all__:
        return type(value).__name__
    if isinstance(value, Path):
        return value.name
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, dict) or hasattr(value, "_asdict"):
        items = value if isinstance(value, dict) else value._asdict()
        return {str(key): plain(part) for key, part in items.items()}
    return [plain(part) for part in value] if isinstance(value, list | tuple) else value


def run_manual(path):
    """Run each Python example of the manual, and give the values of its expressions."""
    values, (rows, labels) = {}, rows_and_labels()
    generator = torch.Generator().manual_seed(0)
    names = {"sslspeech": sslspeech, "torch": torch, "rows": rows, "X": rows, "y": labels}
    names |= {"features": torch.randn(6, 40, generator=generator), "labels": torch.arange(6) % 3}
    names |= {"frames": torch.randn(2, 20, 39, generator=generator)}
    names |= {"lengths": torch.tensor([20, 15])}
    names["record"] = lambda text, value: values.setdefault(text, []).append(plain(value))

    class Recorded(ast.NodeTransformer):
        def visit_Expr(self, node):
            return ast.parse(f"record({ast.unparse(node)!r}, {ast.unparse(node)})").body[0]

    for example in re.findall(r"```python\n(.*?)```", Path(path).read_text("utf-8"), re.S):
        torch.manual_seed(0)  # The seed that `random` took by default, up to the third release.
        if "model.lattices" in example:
            names["model"] = sslspeech.load("runs/asr")
        exec(ast.unparse(Recorded().visit(ast.parse(example.replace("cuda", "cpu")))), names)
        values[example] = plain(names.get("loss"))
    return values


def signatures(manual):
    """The parameters of everything callable that the manual names."""
    words, found = set(re.findall(r"\w+", Path(manual).read_text("utf-8"))), {}
    for name in sslspeech.__all__:
        owner = getattr(sslspeech, name)
        bases = [x for x in getattr(owner, "__mro__", ()) if x.__module__.startswith("sslspeech")]
        members = {x: getattr(owner, x) for x in words if any(x in vars(base) for base in bases)}
        if not inspect.isclass(owner) or name == "SemiSupervisedGMM":
            members[""] = owner
        for key, member in members.items():
            if callable(member):
                parameters = inspect.signature(member).parameters.values()
                found[f"{name}.{key}"] = [
                    [x.name, str(x.kind), repr(x.default)] for x in parameters
                ]
    return found


def configs():
    """Each experiment's keys and values, and those of each choice in each group."""
    import hydra
    from omegaconf import OmegaConf

    package, found = Path(sslspeech.__file__).parent, {}
    folder = next(x for x in (package / "configs", package.parent / "configs") if x.is_dir())
    with hydra.initialize_config_dir(str(folder), version_base="1.3"):
        for path in sorted(folder.glob("*/*.yaml")):
            name = f"{path.parent.name}/{path.stem}"
            config = (
                hydra.compose("config", [f"+experiment={path.stem}", "output_dir=run"])
                if path.parent.name == "experiment"
                else hydra.compose(name)
            )
            found[name] = OmegaConf.to_container(config, resolve=True)
    return found


def flags():
    """Each command's flags, from its help."""
    found = {}
    for name in ("", "doctor", *sorted({line.split()[0] for line in COMMANDS})):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([*name.split(), "--help"])
        found[name] = dict.fromkeys(re.findall(r"--[\w-]+", text.getvalue()), True)
    return found


def use(release, manual):
    results = {"package": sslspeech.__file__}
    if release == THIRD:  # Only the latest release's programs are promised to run.
        results |= {"configs": configs(), "flags": flags(), "signatures": signatures(manual)}
    here = str(Path.cwd())
    results["commands"] = {x: command(x).replace(here, ".") for x in commands_of(release)}
    if release == THIRD:
        results["manual"] = run_manual(manual)
    results["files"] = {
        str(path): path.read_text("utf-8")
        for pattern in WRITTEN
        for path in sorted(Path().glob(pattern))
        if not path.name.startswith(".")  # The record of outputs names its format's version.
    }
    estimated = sslspeech.load("runs/estimator").predict_proba(rows_and_labels()[0])
    results["stored estimator"] = plain(estimated)
    Path("used.json").write_text(json.dumps(results))


if __name__ == "__main__":
    {"store": store, "use": use}[sys.argv[1]](*sys.argv[2:])
