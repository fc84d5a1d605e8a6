"""The families that latgen knows."""

from latgen.acoustic.model import AcousticModel
from latgen.families.ctc import Ctc
from latgen.families.family import Family
from latgen.families.transducer import Transducer

# A model belongs to the first whose `model_type` it has, and CTC's is the base of all.
FAMILIES: list[type[Family]] = [
    Transducer,
    Ctc,
]


def family_of(model: AcousticModel) -> Family:
    return next(kind for kind in FAMILIES if isinstance(model, kind.model_type))(model)
