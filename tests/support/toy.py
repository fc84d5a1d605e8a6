"""A world of five words, and emissions that spell them."""

from types import SimpleNamespace

import torch

TOKENS = ["<blk>", "a", "b", "c", "t", "s"]
LEXICON = "cat c a t\ncats c a t s\nbat b a t\nat a t\ntab t a b\n"
ARPA = """\\data\\
ngram 1=8
ngram 2=3

\\1-grams:
-2\t<unk>
-99\t<s>\t-0.3
-0.8\t</s>
-0.7\tcat\t-0.2
-1.2\tcats
-0.9\tbat\t-0.1
-0.8\tat
-1.1\ttab

\\2-grams:
-0.3\t<s> cat
-0.2\tcat at
-0.4\tbat </s>

\\end\\
"""


def write(folder):
    texts = {"tokens": "\n".join(TOKENS) + "\n", "lexicon": LEXICON, "arpa": ARPA}
    for name, text in texts.items():
        (folder / name).write_text(text)
    return SimpleNamespace(**{name: folder / name for name in texts})


def say(frames, tokens=TOKENS, sureness=8.0, blank=0):
    """A frame per character or list item; '-' is the blank."""
    columns = [blank if name == "-" else tokens.index(name) for name in frames]
    return (sureness * torch.eye(len(tokens))[columns]).log_softmax(1)
