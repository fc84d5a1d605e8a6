"""Gives words their confidences, with a calibration of either kind or with none."""

from latgen.consensus.calibration import Calibration
from latgen.consensus.default_calibration import DefaultCalibration
from latgen.consensus.misfit import Sentences, doubted, word_misfits
from latgen.consensus.network import SlotWord
from latgen.lattice import Paths

AnyCalibration = Calibration | DefaultCalibration | None


def with_confidences(
    sentences: Sentences, best: Paths, calibration: AnyCalibration
) -> list[list[SlotWord]]:
    """Words with posteriors, and their lattices' best paths -> the words with confidences."""
    if isinstance(calibration, DefaultCalibration):
        return calibration.apply(sentences, best)
    return [
        list(map(calibration or doubted, words, misfits))
        for words, misfits in zip(sentences, word_misfits(best, sentences), strict=True)
    ]
