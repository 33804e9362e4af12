"""Writing what a person should transcribe next as a tier in ELAN."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sslspeech.alignment.tiers import kept_name, with_kept_tiers
from sslspeech.data.annotations.elan import origin_of
from sslspeech.data.annotations.safe_xml import read_xml
from sslspeech.data.annotations.tiers import Tier, in_order
from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Corpus, Segment
from sslspeech.data.formats import elan_output
from sslspeech.data.formats.tier_files import targets_for, write_tiers
from sslspeech.recognition.selection.to_transcribe import Draft
from sslspeech.runtime.outputs import OutputFiles

TIER = "to transcribe"


def write_picks(picks: Sequence[Draft], corpus: Corpus, folder: Path, files: OutputFiles) -> None:
    """Write a tier of the picks' ranks, in a copy of each recording's ELAN file.

    A recording without one gets a new file, which also has an empty segment for each pick.
    """
    ranks: dict[Path, list[Segment]] = {}
    for rank, pick in enumerate(picks, 1):
        ranks.setdefault(pick.audio, []).append(Segment(pick.start, pick.end, str(rank)))
    sources = {u.audio: u.annotation for u in corpus.utterances}
    targets = targets_for(ranks, folder, ".eaf")
    files.refuse_corpus({target: [audio, sources[audio]] for audio, target in targets.items()})
    for audio, segments in ranks.items():
        source, target = sources[audio], targets[audio]
        tiers = with_kept_tiers([], [Tier(TIER, in_order(segments))])  # Speakers may overlap.
        if source is None or source.suffix.lower() != ".eaf":
            empty = Tier("utterances", tuple(replace(x, label="") for x in tiers[0].segments))
            write_tiers(target, [empty, *tiers], audio, files)
            continue
        document = read_xml(source, corpus.encoding)
        taken = {tier.get("TIER_ID", "") for tier in document.iter("TIER")}
        taken |= {tier.name for tier in tiers}
        elan_output.rename_tiers(document, {x.name: kept_name(x.name, taken) for x in tiers})
        origin = origin_of(document, audio)
        elan_output.link_media(document, audio, target.parent, source.parent)
        text = elan_output.format_elan(document, tiers, audio_info(audio)[1], origin)
        files.write(target, text, audio, role=" picks")
