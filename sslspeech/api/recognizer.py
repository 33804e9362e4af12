"""The public recognizer, which adds the methods of the tasks that build on recognition."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from sslspeech.data.readers import read_speech
from sslspeech.recognition import model
from sslspeech.recognition.model import PathLike
from sslspeech.self_training.selection import Choice, Selector

if TYPE_CHECKING:
    from sslspeech.retrieval.model import Index


class Recognizer(model.Recognizer):
    """What `sslspeech.load` returns for a model from `recognize`, `self_train`, `units` or
    `multilingual`.

    The methods take any corpus, with these reading options: `encoding`, `tier`, `channel` and
    `allow_pipes`.
    """

    def select(
        self,
        path: PathLike,
        method: str = "collective",
        share: float | None = None,
        unit: str | None = None,
        **options: Any,
    ) -> list[Choice]:
        """Rank the utterances by how far their recognized text can be trusted, best first.

        Args:
            method: `collective`, `confidence`, `entropy`, `random`, `all` or `weighted`.
            share: Of the utterances, to select; by default, up to the automatic cutoff.
            unit: Compare lattices of `words` or of `phones`.
        """
        selector = Selector(method, share)
        found = self.decode(self.pipeline(read_speech(path, **options)), unit)
        return selector([selector.summarize(u.id, lattice) for u, lattice in found])

    def index(self, path: PathLike, index_dir: PathLike, **options: Any) -> "Index":
        """Add a corpus to the index in `index_dir`, which is made if it is not there."""
        from sslspeech.retrieval.model import Index

        return Index.extend(self, read_speech(path, **options), Path(index_dir))
