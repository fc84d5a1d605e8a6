"""The units that an acoustic model scores."""

import re
from dataclasses import dataclass, field
from functools import cached_property

from latgen.errors import InputError, StrPath, examples
from latgen.lm.word_forms import fold_case, is_punctuation, upper_case
from latgen.text.scripts import mostly_use_spaces
from latgen.vocabulary import boundaries
from latgen.vocabulary.tokenizer import Tokenizer

NO_BLANK = -1
PADDING_NAMES = ("<pad>", "[pad]")
_VOWELS = "AA AE AH AO AW AY EH ER EY IH IY OW OY UH UW"
_CONSONANTS = "B CH D DH F G HH JH K L M N NG P R S SH T TH V W Y Z ZH"
ARPABET = frozenset([*_VOWELS.split(), *_CONSONANTS.split()])
_IPA_LETTER = re.compile("[\u0250-\u02ff]")
# Several alphabets have a few of IPA's letters, and none has this many.
_FEWEST_PHONES, _LEAST_IPA_SHARE = 8, 0.15
_INSIDE_WORDS = "'’-_"


@dataclass(frozen=True)
class Tokens:
    """`names[i]` is the token that column i of the emissions scores. An HMM's have no blank.

    `boundary` is the word boundary, if the user or the model has stated it; see `boundaries`.
    If `blank_is_guessed`, a search may correct the blank from the scores.
    """

    names: tuple[str, ...]
    blank: int
    path: StrPath | None = None
    boundary: str | None = None
    tokenizer: Tokenizer | None = None
    blank_is_guessed: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if not NO_BLANK <= self.blank < len(self.names):
            raise InputError(f"blank is {self.blank}, with {len(self.names)} tokens", self.path)

    @classmethod
    def numbered(cls, count: int) -> "Tokens":
        """Tied states, which have no names."""
        return cls(tuple(map(str, range(count))), NO_BLANK)

    @cached_property
    def ids(self) -> dict[str, int]:
        """Every token but the blank."""
        return {name: i for i, name in enumerate(self.names) if i != self.blank}

    @cached_property
    def spelling_ids(self) -> dict[str, int]:
        """Those that can be part of a word: not `<s>`, `[UNK]` and their like."""
        return {name: i for name, i in self.ids.items() if not boundaries.is_special(name)}

    def id_of(self, name: str, role: str) -> int:
        if name not in self.ids:
            cause = f"the {role} {name!r} is not among the tokens ({examples(self.ids)})"
            raise InputError(cause, self.path)
        return self.ids[name]

    def may_have_columns(self, count: int) -> bool:
        """Whether a model with that many columns can be theirs. After a padding token may come a
        blank, or `<s>` and `</s>`. A blank that was taken to be unlisted may be listed."""
        extra, blank = count - len(self.names), self.names[self.blank].lower()
        if not self.blank_is_guessed or not extra:
            return not extra
        if extra == -1:
            return not blank and self.blank == count
        return blank in PADDING_NAMES and 0 < extra <= 2

    @cached_property
    def word_boundary(self) -> str:
        """As it was stated, or as the tokenizer has it, or else as the names suggest."""
        stated = self.boundary or (self.tokenizer and self.tokenizer.word_boundary)
        return stated or boundaries.guess_boundary(self.ids)

    @cached_property
    def are_pieces(self) -> bool:
        """Whether they are subwords, which carry the word boundary themselves."""
        boundary = self.word_boundary
        if boundary in boundaries.SPACE_MARKS:
            return any(boundary in name and name != boundary for name in self.spelling_ids)
        return boundary in boundaries.NAMED_BOUNDARIES and boundary != boundaries.UNMARKED

    def usual_separator(self) -> str | None:
        """The token that stands between words, if there is one."""
        is_token = self.word_boundary in self.ids
        return self.word_boundary if is_token and not self.are_pieces else None

    @cached_property
    def separators(self) -> list[int]:
        """The separator's id. If it is a guess, those of the others that are named like one
        follow, since a model may list several and use any."""
        separator = self.usual_separator()
        if separator is None:
            return []
        others = [] if self.boundary or self.tokenizer else boundaries.separators_among(self.ids)
        return [self.ids[name] for name in dict.fromkeys([separator, *others])]

    @cached_property
    def pieces(self) -> tuple[bytes, ...]:
        """What each token adds to the text: UTF-8, with a space wherever words part."""
        pieces = [b""] * len(self.names)
        for name, i in self.spelling_ids.items():
            pieces[i] = boundaries.piece_of(name, self.word_boundary)
        for i in self.separators:
            pieces[i] = b" "
        return tuple(pieces)

    @cached_property
    def texts(self) -> dict[int, str]:
        """The piece of each token that writes whole characters, and is no fallback to a byte."""
        texts = {i: piece.decode(errors="replace") for i, piece in enumerate(self.pieces)}
        return {
            i: text
            for i, text in texts.items()
            if text.strip(" ") and "�" not in text and not boundaries.is_byte_token(self.names[i])
        }

    @cached_property
    def mark_word_ends(self) -> bool:
        """Whether they are pieces that show a word's end, as opposed to its beginning."""
        texts = self.texts.values()
        return sum(x.endswith(" ") for x in texts) > sum(x.startswith(" ") for x in texts)

    @cached_property
    def are_ipa(self) -> bool:
        count = sum(bool(_IPA_LETTER.search(name)) for name in self.spelling_ids)
        return count >= max(_FEWEST_PHONES, _LEAST_IPA_SHARE * len(self.spelling_ids))

    @cached_property
    def are_written(self) -> bool:
        """Whether they are letters, characters or pieces of words, as opposed to phones."""
        if self.are_pieces:
            return True
        longer = [text for text in self.texts.values() if len(text) > 1]
        if (
            self.are_ipa
            or sum(x.upper().rstrip("012") in ARPABET for x in longer) >= _FEWEST_PHONES
        ):
            return False
        return bool(self.separators) or not longer or not mostly_use_spaces(self.texts.values())

    @cached_property
    def has_both_cases(self) -> bool:
        letters = set("".join(self.texts.values()))
        return self.are_written and any(x.isupper() and fold_case(x) in letters for x in letters)

    @cached_property
    def case_variants(self) -> dict[int, list[int]]:
        """Of the tokens that differ only in letter case, the first -> the others."""
        groups: dict[str, list[int]] = {}
        for i, text in self.texts.items():
            groups.setdefault(fold_case(text), []).append(i)
        # Turkish ı has the capital I, which other languages pair with i.
        capitals = {text: i for i, text in self.texts.items() if "I" in text}
        for text, group in groups.items():
            if "ı" in text and upper_case(text) in capitals:
                group.append(capitals[upper_case(text)])
        return {first: others for first, *others in groups.values() if others}

    @cached_property
    def _first_cases(self) -> dict[int, int]:
        variants = self.case_variants
        pairs = [(i, first) for first in variants for i in variants[first] if i not in variants]
        return {i: x for i, x in pairs if fold_case(self.texts[i]) == fold_case(self.texts[x])}

    def in_first_case(self, spelling: tuple[int, ...]) -> tuple[int, ...]:
        """The spelling with each token replaced by the first of its `case_variants`."""
        return tuple(self._first_cases.get(token, token) for token in spelling)

    @cached_property
    def punctuation(self) -> list[int]:
        """The tokens that are marks. There are none if the only marks are those inside words."""
        marks = {i: x.strip() for i, x in self.texts.items() if is_punctuation(x.strip())}
        return list(marks) if any(x.strip(_INSIDE_WORDS) for x in marks.values()) else []
