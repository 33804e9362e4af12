"""Two objectives of your own, which `configs/objective/` here names by `_target_`.

From this folder:

    sslspeech train -m --config-dir configs +experiment=boosted objective.boost=0,1,3
    sslspeech train --config-dir configs +experiment=boosted objective=entropy update=gradient
"""

from dataclasses import dataclass

from torch import Tensor

import sslspeech


@dataclass(frozen=True)
class BoostedMMI(sslspeech.Objective):
    """MMI in which the right answer must win by a margin (Povey and others, 2008).

    It works for classifiers, for a recognizer's lattices and in `fine_tune`.
    """

    boost: float = 0.1

    def margins(self, correct: Tensor) -> Tensor:
        return -self.boost * correct


@dataclass(frozen=True)
class EntropyRegularized(sslspeech.Objective):
    """MMI, less α times the entropy of the unlabeled rows' classes (Grandvalet and Bengio, 2004).

    It is no weighting of statistics, so it needs `update=gradient`.
    """

    def of_rows(self, joint: Tensor, labels: Tensor | None) -> Tensor:
        if labels is not None:
            return super().of_rows(joint, labels)
        log_posteriors = joint.log_softmax(1)
        entropy = -(log_posteriors.exp() * log_posteriors).sum()
        return -self.alpha * entropy
