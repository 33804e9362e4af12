"""A corpus's features, normalized per speaker and streamed in batches of similar length."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError
from sslspeech.features.activity import is_loud, local_speech_mean
from sslspeech.features.extraction import AnyFrontEnd, extract
from sslspeech.features.front_end import Reverberation
from sslspeech.features.projection import Projection, apply_affine
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import CPU, send
from sslspeech.runtime.spilling import SpillingDict

BATCH_FRAMES = 16384
PRIOR_SECONDS = 0.1
SLIDING_SECONDS = 1.0
NORMALIZATIONS = ("mean", "mean_variance", "speech", "sliding", "none")


@dataclass(frozen=True)
class SpeechBatch:
    """Padded utterances.

    Attributes:
        frames: [B, T, F].
        lengths: [B], on the CPU.
        speakers: [B], indices into the set's speakers, on the CPU.
    """

    utterances: Sequence[Utterance]
    frames: Tensor
    lengths: Tensor
    speakers: Tensor

    def to(self, device: torch.device | str) -> "SpeechBatch":
        """The same batch, with its frames on `device`."""
        return replace(self, frames=send(self.frames, device))

    def projected(self, projection: Projection, transforms: Tensor | None = None) -> "SpeechBatch":
        """After `projection`, and then each speaker's own of `transforms` [S, D, D + 1]."""
        frames = projection(self.frames, self.lengths)
        if transforms is not None:
            frames = apply_affine(transforms[send(self.speakers, transforms.device)], frames)
        return replace(self, frames=frames)

    def split(self, size: int) -> Iterator["SpeechBatch"]:
        """Smaller batches of `size` utterances, and at least one."""
        size = max(1, size)
        for part in (slice(start, start + size) for start in range(0, len(self.lengths), size)):
            frames = self.frames[part, : int(self.lengths[part].max())]
            yield SpeechBatch(
                self.utterances[part], frames, self.lengths[part], self.speakers[part]
            )

    def rows(self, part: slice) -> "SpeechBatch":
        """Return some of its utterances, with its padding."""
        return SpeechBatch(*(column[part] for column in vars(self).values()))

    def valid_frames(self) -> Tensor:
        """All frames but the padding, [N, F]."""
        mask = torch.arange(self.frames.shape[1]) < self.lengths[:, None]
        return self.frames[mask.to(self.frames.device)]


@dataclass
class FeatureSet:
    """The usable utterances of a corpus. Iterate for batches of normalized static features.

    One of several ranks keeps only the frames that it has used. It reads them at their first use.

    Args:
        corpus: Unreadable utterances are skipped, and recorded there.
        normalization: Per speaker: `mean`, `mean_variance`, `none`, or `speech`, which takes the
            mean of the louder frames only, so that the amount of silence does not matter.
            `sliding` takes that mean around each frame, which suits words cut from their context.
        warps: The frequency warp of each speaker that has one.
        width: If given, the number of features that each frame must have.
        usual_mean: If given, each speaker's mean is drawn toward it by `PRIOR_SECONDS` of it.
        rooms: The made-up reverberation of each speaker that has one.
        device: Where cepstra are computed. Batches are on the CPU all the same.
    """

    corpus: Corpus
    front_end: AnyFrontEnd
    normalization: str = "mean"
    warps: Mapping[str, float] = field(default_factory=dict)
    width: int = 0
    usual_mean: Sequence[float] = ()
    rooms: Mapping[str, Reverberation] = field(default_factory=dict)
    device: torch.device = CPU

    def __post_init__(self) -> None:
        if self.normalization not in NORMALIZATIONS:
            raise InputError(f"features.cmvn must be one of {', '.join(NORMALIZATIONS)}")
        ordered = sorted(self.corpus.utterances, key=lambda u: u.id)
        self._stores, self._checksum = [SpillingDict[np.ndarray]()], 0
        self.lengths: dict[str, int] = {}
        self._unread: dict[str, Utterance] = {}
        moments: dict[str, np.ndarray] = {}
        for utterance, frames in zip(ordered, self._extract(ordered), strict=True):
            if isinstance(frames, InputError):
                self.corpus.skip(utterance.id, frames)
                continue
            self.width = self.width or frames.shape[1]
            if frames.shape[1] != self.width:
                self.corpus.skip(utterance.id, f"{frames.shape[1]} features, not {self.width}")
                continue
            moments[utterance.speaker] = moments.get(utterance.speaker, 0) + self._sums(frames)
            self.lengths[utterance.id] = len(frames)
            self._checksum = zlib.crc32(np.ascontiguousarray(frames).data, self._checksum)
            if ranks.world().size == 1:
                self._stores[0][utterance.id] = frames
            else:
                self._unread[utterance.id] = utterance
        if not self.lengths:
            raise self.corpus.nothing_usable("audio")

        self.speakers, self._speaker_of = sorted(moments), {u.id: u.speaker for u in ordered}
        self.speaker_index = {name: index for index, name in enumerate(self.speakers)}
        count, total, squares = np.stack([moments[name] for name in self.speakers], 1)
        mean, deviation = (
            total / count,
            np.sqrt((squares / count - (total / count) ** 2).clip(1e-6)),
        )
        if self.usual_mean:
            prior = PRIOR_SECONDS * self.front_end.frame_rate
            mean = (total + prior * np.array(self.usual_mean)) / (count + prior)
        self._mean = torch.from_numpy(
            mean * (self.normalization not in ("none", "sliding"))
        ).float()
        self._scale = torch.from_numpy(
            deviation ** -float(self.normalization == "mean_variance")
        ).float()
        self._arrange([utterance for utterance in ordered if utterance.id in self.lengths])

    def subset(self, utterances: Sequence[Utterance]) -> "FeatureSet":
        """Those of these utterances that were usable. Speakers keep their normalization."""
        chosen = copy(self)
        usable = (u for u in utterances if u.id in self.lengths)
        chosen._arrange([self._with_own_speaker(utterance) for utterance in usable])
        return chosen

    def share(self, step: int = 1) -> "FeatureSet":
        """This rank's batches, from every `step`th."""
        chosen = copy(self)
        chosen.groups = list(ranks.share(self.groups[::step]))
        chosen.utterances = [utterance for group in chosen.groups for utterance in group]
        return chosen

    def signature(self) -> list[object]:
        """Differs whenever the batches would."""
        listed = [
            f"{u.id} {self.speaker_index[u.speaker]} {self.lengths[u.id]}" for u in self.utterances
        ]
        return [self._checksum, self._mean, self._scale, "\n".join(listed)]

    def by_speakers(self, most: int) -> Iterator["FeatureSet"]:
        """Subsets that each hold all the speech of up to `most` consecutive speakers."""
        groups: dict[int, list[Utterance]] = {}
        for utterance in self.utterances:
            groups.setdefault(self.speaker_index[utterance.speaker] // most, []).append(utterance)
        return (self.subset(group) for group in groups.values())

    def cut(
        self, edges: Mapping[str, Sequence[int]]
    ) -> tuple["FeatureSet", dict[str, list[Utterance]]]:
        """Cut the utterances named in `edges` at those frames. Also returns each one's pieces."""
        chosen, pieces = copy(self), {u.id: [u] for u in self.utterances}
        chosen._stores, chosen.lengths = (
            [store := SpillingDict[np.ndarray](), *self._stores],
            dict(self.lengths),
        )
        for name, bounds in edges.items():
            (whole,), pieces[name] = pieces[name], []
            (frames,) = self._statics([whole])
            for number, (first, last) in enumerate(pairwise([0, *bounds, len(frames)]), 1):
                start, end = (whole.start + x / self.front_end.frame_rate for x in (first, last))
                piece = replace(whole, id=f"{name}, part {number}", start=start, end=end)
                store[piece.id], chosen.lengths[piece.id] = (
                    frames[first:last],
                    last - first,
                )
                pieces[name].append(piece)
        chosen._arrange([piece for listed in pieces.values() for piece in listed])
        return chosen, pieces

    def cut_like(self, pieces: Mapping[str, Sequence[Utterance]]) -> "FeatureSet":
        """Cut at the moments at which `cut` made these pieces of another set."""
        rate = self.front_end.frame_rate
        edges = {
            name: [round((x.start - own[0].start) * rate) for x in own[1:]]
            for name, own in pieces.items()
        }
        return self.cut({name: own for name, own in edges.items() if own})[0]

    def means_of(self, utterances: Sequence[Utterance]) -> Tensor:
        """What is subtracted from each one's frames, [N, F]."""
        return self._mean[[self.speaker_index[u.speaker] for u in utterances]]

    def _with_own_speaker(self, utterance: Utterance) -> Utterance:
        """The pipeline may have given it another than the caller's copy has."""
        own = self._speaker_of.get(utterance.id, utterance.speaker)
        return utterance if own == utterance.speaker else replace(utterance, speaker=own)

    def _arrange(self, utterances: Sequence[Utterance]) -> None:
        self.utterances = sorted(utterances, key=lambda u: (self.lengths[u.id], u.id))
        self.groups: list[list[Utterance]] = []
        for utterance in self.utterances:
            if (
                not self.groups
                or (len(self.groups[-1]) + 1) * self.lengths[utterance.id] > BATCH_FRAMES
            ):
                self.groups.append([])
            self.groups[-1].append(utterance)

    @property
    def seconds(self) -> float:
        """The total length of the utterances."""
        return sum(self.lengths[u.id] for u in self.utterances) / self.front_end.frame_rate

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[SpeechBatch]:
        return map(self.batch, self.groups)

    def batch(self, utterances: Sequence[Utterance]) -> SpeechBatch:
        """Any of the utterances, as one batch."""
        statics = [torch.from_numpy(frames) for frames in self._statics(utterances)]
        speakers = torch.tensor([self.speaker_index[u.speaker] for u in utterances])
        frames = pad_sequence(statics, True).float()
        frames.sub_(self._mean[speakers, None]).mul_(self._scale[speakers, None])
        return SpeechBatch(utterances, frames, torch.tensor([len(x) for x in statics]), speakers)

    def _extract(self, utterances: Sequence[Utterance]) -> Iterator[np.ndarray | InputError]:
        for frames in extract(utterances, self.front_end, self.warps, self.rooms, self.device):
            if self.normalization == "sliding" and not isinstance(frames, InputError):
                window = round(SLIDING_SECONDS * self.front_end.frame_rate)
                frames = frames - local_speech_mean(frames, self.front_end.loudness_column, window)
            yield frames

    def _statics(self, utterances: Sequence[Utterance]) -> list[np.ndarray]:
        if unread := [self._unread[u.id] for u in utterances if u.id in self._unread]:
            with ranks.alone():
                found = list(self._extract(unread))
            for utterance, frames in zip(unread, found, strict=True):
                if isinstance(frames, InputError) or len(frames) != self.lengths[utterance.id]:
                    raise InputError(f"{utterance.audio} was changed or removed during the run")
                self._stores[-1][utterance.id] = frames
                self._unread.pop(utterance.id, None)
        return [next(x[u.id] for x in self._stores if u.id in x) for u in utterances]

    def _sums(self, frames: np.ndarray) -> np.ndarray:
        """[3, F]: the count, the sum and the sum of squares of the frames that normalize."""
        values, column = frames.astype(np.float64), self.front_end.loudness_column
        if self.normalization == "speech" and column is not None:
            values = values[is_loud(values[:, column])]
        return np.stack([np.full(self.width, len(values)), values.sum(0), (values**2).sum(0)])


def groups_of(
    utterances: Sequence[Utterance], features: FeatureSet, seconds: float
) -> list[list[Utterance]]:
    """Group utterances of similar length, so that each group lasts about `seconds`."""
    groups: list[list[Utterance]] = []
    room = 0.0
    for utterance in sorted(utterances, key=lambda u: (features.lengths[u.id], u.id)):
        length = features.lengths[utterance.id] / features.front_end.frame_rate
        if not groups or length / 2 > room:
            groups.append([])
            room = seconds
        groups[-1].append(utterance)
        room -= length
    return groups
