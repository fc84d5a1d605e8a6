"""latgen's lattice file: one record per batch, and a closing record that shows it is whole."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict

from latgen import storage
from latgen.atomic import atomic_path
from latgen.errors import InputError, StrPath
from latgen.fsa import Fsa
from latgen.lattice import Alignment, Lattice, Scales
from latgen.lattice.base import holds_tokens
from latgen.lattice.checks import check_lattice
from latgen.vocabulary.boundaries import are_plainly_joined

# A batch is written as the earliest version that describes it in full. Version 3 adds written
# forms and a posterior scale.
FORMAT_VERSION = 3
_KIND, _ATTRIBUTE = "lattice", "attribute/"


@contextmanager
def own_writer(path: StrPath) -> Iterator[Callable[[Lattice], None]]:
    """Yield a function that adds a batch. The file appears when the block ends."""
    with atomic_path(path) as partial, open(partial, "wb") as stream:
        words: tuple[str, ...] | None = None

        def write(lattice: Lattice) -> None:
            nonlocal words
            storage.write_record(stream, _to_record(lattice, with_words=lattice.words != words))
            words = lattice.words

        yield write
        storage.write_record(stream, storage.Record(_KIND, 1, {"end": True}, {}))


def read_own(path: StrPath) -> Iterator[Lattice]:
    """The batches as they were written. Those before a fault are still given."""
    words: tuple[str, ...] = ()
    is_whole = False
    for record in storage.read_records(path, _KIND, mapped=False):
        record.expect(_KIND, FORMAT_VERSION, path)
        is_whole = "end" in record.fields
        if is_whole:
            continue
        try:
            record = storage.unsqueezed(record)
            if "words" in record.tensors:
                words = storage.unpack_strings(record.tensors["words"])
            lattice = _from_record(record, words)
            check_lattice(lattice)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"holds an invalid lattice: {error}", path) from None
        yield lattice
    if not is_whole:
        raise InputError("is cut off: its closing record is missing", path)


def _to_record(lattice: Lattice, with_words: bool) -> storage.Record:
    fields = {
        "ids": lattice.ids,
        "partial": lattice.partial,
        "scales": asdict(lattice.scales),
        "frame_seconds": lattice.frame_seconds,
        "word_boundary": lattice.word_boundary,
        "metadata": {x: dict(lattice.metadata[x]) for x in lattice.ids if x in lattice.metadata},
    }
    optional = {
        "words": storage.pack_strings(lattice.words) if with_words else None,
        "frames": lattice.frames,
        "state_frames": lattice.state_frames,
    }
    tensors = {**lattice.fsa.tables(), "acoustic": lattice.acoustic, "lm": lattice.lm}
    tensors |= {name: tensor for name, tensor in optional.items() if tensor is not None}
    tensors |= {_ATTRIBUTE + name: x for name, x in lattice.attributes.items()}
    if lattice.alignment:
        fields |= {"tokens": lattice.alignment.tokens, "blank": lattice.alignment.blank}
        tensors |= {"span_splits": lattice.alignment.splits, "spans": lattice.alignment.spans}
    version = 1 if are_plainly_joined(lattice.word_boundary, lattice.words) else 2
    if lattice.written_forms or lattice.posterior_scale is not None:
        fields |= {"posterior_scale": lattice.posterior_scale, "forms": lattice.written_forms}
        version = 3
    record = storage.Record(_KIND, version, fields, tensors)
    return storage.squeezed(record) if holds_tokens(lattice) else record  # these are dense


def _from_record(record: storage.Record, words: tuple[str, ...]) -> Lattice:
    fields, tensors = record.fields, record.tensors
    alignment = None
    if "spans" in tensors:
        tokens = tuple(fields["tokens"])
        alignment = Alignment(tensors["span_splits"], tensors["spans"], tokens, fields["blank"])
    return Lattice(
        fsa=Fsa(tensors["state_splits"], tensors["arc_splits"], tensors["arcs"]),
        acoustic=tensors["acoustic"],
        lm=tensors["lm"],
        words=words,
        ids=tuple(fields["ids"]),
        partial=tuple(fields["partial"]),
        scales=Scales(**fields["scales"]),
        frames=tensors.get("frames"),
        state_frames=tensors.get("state_frames"),
        frame_seconds=fields["frame_seconds"],
        alignment=alignment,
        word_boundary=fields["word_boundary"],
        written_forms=tuple(fields.get("forms", ())),
        posterior_scale=fields.get("posterior_scale"),
        metadata={name: dict(x) for name, x in dict(fields.get("metadata", {})).items()},
        attributes={
            k.removeprefix(_ATTRIBUTE): x for k, x in tensors.items() if k.startswith(_ATTRIBUTE)
        },
    )
