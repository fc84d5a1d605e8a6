"""What captions show and nobody says: sounds, music signs and changes of speaker."""

import re

_SOUNDS = (
    r"laugh(?:s|ter|ing)|applause|music(?: playing| plays)?|cough(?:s|ing)|sigh(?:s|ing)|inaudible"
    r"|chuckles|cheer(?:s|ing)|crosstalk|silence|noise|unintelligible|gasps|clears throat"
)
# Parentheses also hold words that are spoken, so only well-known sounds count here.
SOUND = re.compile(rf"\[[^\[\]\n]{{1,80}}\](?!\w)|\((?:\w+ )?(?:{_SOUNDS})\)", re.IGNORECASE)
_SIGNS = re.compile(r"[♩♪♫♬🎵🎶]+|>>+")
_WHOLE_REMARK = re.compile(r"\A\s*(?:-\s*)?\([^()]*\)\s*\Z|\([A-Z]+(?: [A-Z]+)+\)")
_DASH = re.compile(r"^\s*[-–—]+(?!\d)\s*")
_SPEAKER = re.compile(r"^\s*(?:[A-Z][A-Z.' -]{1,24}(?:[ _#]*\d{1,2})?|Speaker \d+)\s?:(?=\s|$)")


def spoken_caption(caption: str) -> str:
    """The words of a caption that has no markup, on one line."""
    lines = []
    for line in caption.split("\n"):
        line = _DASH.sub("", _SIGNS.sub(" ", _WHOLE_REMARK.sub(" ", line)))
        lines.append(_SPEAKER.sub("", line))
    text = _WHOLE_REMARK.sub(" ", SOUND.sub(" ", " ".join(lines)))
    return " ".join(text.split()).lstrip(": ")
