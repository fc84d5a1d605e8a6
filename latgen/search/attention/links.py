"""The record that the search leaves: every candidate of every step, as a link to its parent."""

from typing import NamedTuple

import torch
from torch import Tensor

from latgen.search.attention.merging import NO_LINK


class Links(NamedTuple):
    """Each tensor is [links]. The first links are the utterances' starts, and a link always comes
    after its parent. A start, or a link that closes a word and goes on, is a lattice's state."""

    utterance: Tensor
    parent: Tensor
    origin: Tensor  # the state where the word that is open after this link began
    winner: Tensor  # its own number if it went on, that of the link that it joined, or `NO_LINK`
    replaced: Tensor  # an earlier link whose words it reached with a better score, or `NO_LINK`
    length: Tensor  # the tokens up to and with its own
    token: Tensor
    token_score: Tensor
    acoustic: Tensor
    gain: Tensor
    closes: Tensor
    is_end: Tensor
    attention_row: Tensor  # that of the step that predicted its token

    def path_to(self, link: int) -> Tensor:
        """The links from just after the start to this one. It needs the links on the CPU."""
        parents, path = self.parent.numpy(), []
        while parents[link] != NO_LINK:
            path.append(link)
            link = int(parents[link])
        return torch.tensor(path[::-1], dtype=torch.int64)


class Trace(NamedTuple):
    """A batch's search, on the CPU."""

    links: Links
    attention: Tensor | None  # [rows, frames]
    loops: dict[int, int]  # by utterance: the first link that only repeats earlier ones
    is_cut_off: list[bool]  # whether its best hypothesis ran out of tokens
