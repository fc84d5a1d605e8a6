"""The families that latgen knows."""

from collections.abc import Iterable

from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError
from latgen.families.attention.family import Attention
from latgen.families.ctc import Ctc
from latgen.families.family import Family
from latgen.families.transducer import Transducer

# A model belongs to the first whose `model_type` it has, and CTC's is the base of all.
FAMILIES: list[type[Family]] = [
    Attention,
    Transducer,
    Ctc,
]


def family_of(model: AcousticModel) -> Family:
    return next(kind for kind in FAMILIES if isinstance(model, kind.model_type))(model)


def check_options(family: Family, names: Iterable[str]) -> None:
    """Refuses the keywords of a decoder that only another family has."""
    for name in sorted(set(names) - family.own_options):
        for other in FAMILIES:
            if name in other.own_options:
                raise InputError(
                    f"only {other.name} models take a {name}; this is {family.description}"
                )
