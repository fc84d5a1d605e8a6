"""Follows the plain word that each hypothesis is writing, whatever its case, marks and tokens."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from latgen.search.attention.hashes import Hashed, combine, hash_texts
from latgen.search.attention.records import choose
from latgen.text.plain_words import BREAK, fold, split_marks
from latgen.text.scripts import stands_alone

NO_MARK, INNER_MARK, FULL_STOP = range(3)  # what follows a word; the larger outranks the smaller
FULL_STOPS = re.compile(r"[.!?…؟।。！？]")
_FIRST_BYTE_OF_HAN = re.compile("[\udce3-\udce9]")  # a token may hold only part of a character


def in_sentence(word: str) -> str:
    """The word as its hash has it: after a space, unless it is a character that stands alone."""
    return word if _starts_alone(word) else f" {word}"


def _starts_alone(letters: str) -> bool:
    return stands_alone(letters[:1]) or bool(_FIRST_BYTE_OF_HAN.match(letters))


class TokenSpellings(NamedTuple):
    """What each token does to the word before it. A token is marks, letters and marks again."""

    has_letters: Tensor
    breaks_before: Tensor
    breaks_after: Tensor
    has_space: Tensor
    has_capital: Tensor
    mark: Tensor
    as_start: Hashed  # its letters as the start of a word
    as_rest: Hashed  # all up to its last letter, as more of a word
    tail: Hashed  # the marks after that, with a space for whatever parts words

    @classmethod
    def of(cls, pieces: Sequence[bytes]) -> "TokenSpellings":
        texts = [piece.decode(errors="surrogateescape") for piece in pieces]
        split = [split_marks(text) for text in texts]
        heads = [head if letters else "" for head, letters, _ in split]
        cores = [letters for _, letters, _ in split]
        tails = [tail if letters else head for head, letters, tail in split]
        parts = list(zip(heads, cores, tails, strict=True))
        return cls(
            has_letters=torch.tensor(list(map(bool, cores))),
            breaks_before=torch.tensor([_breaks(a) or _starts_alone(b) for a, b, _ in parts]),
            breaks_after=torch.tensor([_breaks(c) or stands_alone(b[-1:]) for _, b, c in parts]),
            has_space=torch.tensor([" " in head for head in heads]),
            has_capital=torch.tensor([core[:1].isupper() for core in cores]),
            mark=torch.tensor(list(map(_kind_of_mark, tails))),
            as_start=hash_texts([in_sentence(fold(core)) for core in cores]),
            as_rest=hash_texts([fold(head + core) for head, core, _ in parts]),
            tail=hash_texts([tail and BREAK.sub(" ", fold(tail)) for tail in tails]),
        )


def _breaks(marks: str) -> bool:
    return bool(marks and BREAK.search(marks)) or any(map(stands_alone, marks))


def _kind_of_mark(marks: str) -> int:
    if not marks.strip():
        return NO_MARK
    return FULL_STOP if FULL_STOPS.search(marks) else INNER_MARK


class OpenWord(NamedTuple):
    """A hypothesis's last word. Only the next word's first token shows that it has ended."""

    letters: Hashed  # up to its last letter
    with_marks: Hashed  # a mark counts if a letter follows, as in "o'clock" and "3.5"
    is_broken: Tensor  # the next letter begins a word
    mark: Tensor
    is_name: Tensor  # it has a capital that no full stop explains

    @classmethod
    def none(cls, shape: Sequence[int], device: torch.device) -> "OpenWord":
        zeros = torch.zeros(tuple(shape), dtype=torch.int64, device=device)
        empty = Hashed(zeros, zeros + 1)
        return cls(empty, empty, zeros == 0, zeros + FULL_STOP, zeros != 0)

    @property
    def exists(self) -> Tensor:
        return self.letters.value != 0

    def then(self, token: TokenSpellings) -> tuple["OpenWord", Tensor]:
        """The last word after one more token, and whether the token has begun it."""
        begins = token.has_letters & (token.breaks_before | self.is_broken)
        grown = choose(begins, token.as_start, self.with_marks.then(token.as_rest))
        word = OpenWord(
            letters=choose(token.has_letters, grown, self.letters),
            with_marks=grown.then(token.tail),
            is_broken=token.breaks_after | (self.is_broken & ~token.has_letters),
            mark=torch.where(token.has_letters, token.mark, self.mark.maximum(token.mark)),
            is_name=torch.where(begins, token.has_capital & (self.mark != FULL_STOP), self.is_name),
        )
        return word, begins

    def key(self) -> Tensor:
        """Equal for forms of a word that are likely to go on alike.

        A name may be spelled on otherwise than a common word, and only a full stop lets the text
        end. So those stay apart until the next word begins.
        """
        key = self.letters.value
        for difference in (self.mark, self.is_name, self.is_broken):
            key = combine(key, difference.long())
        return key
