"""The text that a reader sees in HTML and Markdown."""

import re
import warnings
from typing import Any

_BLOCKS = (
    "address article aside blockquote caption dd details div dl dt fieldset figcaption figure form"
    " h1 h2 h3 h4 h5 h6 header footer hr label legend li main ol option p pre section summary table"
    " td th tr ul"
)
_UNSPOKEN = "title script style noscript template svg math iframe object nav button select rt rp"
_BLOCK_TAGS, _UNSPOKEN_TAGS = frozenset(_BLOCKS.split()), frozenset(_UNSPOKEN.split())
# Wikipedia's, and those that Markdown's converters write.
_UNSPOKEN_CLASSES = frozenset(["reference", "references", "mw-editsection", "navbox", "headerlink"])
_FRONT_MATTER = re.compile(r"\A\s*(---|\+\+\+)[ \t]*\n\s*[\w-]+ ?[:=].*?\n\1[ \t]*\n", re.DOTALL)
_TASK_OR_NOTE = re.compile(r"^([ \t]*[-*+] )\[[ xX]\] |^\[\^[\w-]+\]: ", re.MULTILINE)


def html_text(source: str) -> str:
    """An empty line parts paragraphs, headings, a list's items and a table's cells."""
    import bs4

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it remarks on text that looks like XML or a file's name
        page = bs4.BeautifulSoup(source, "html.parser")
    pieces: list[str] = []
    # Tags that are never closed nest too deeply for recursion.
    waiting: list[tuple[Any, bool]] = [(page.find("main") or page, False)]
    while waiting:
        node, keeps_lines = waiting.pop()
        if not isinstance(node, bs4.Tag):
            if type(node) in (str, bs4.element.NavigableString):  # a comment is of a subclass
                pieces.append(node if keeps_lines else re.sub(r"[ \t\n]+", " ", node))
        elif node.name == "br":
            pieces.append("\n")
        elif not _is_unspoken(node):
            edge = "\n\n" if node.name in _BLOCK_TAGS else ""
            inner = [(x, keeps_lines or node.name == "pre") for x in node.contents]
            waiting += [(edge, True), *reversed(inner), (edge, True)]
    lines = (line.strip() for line in "".join(pieces).split("\n"))
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip()


def _is_unspoken(tag: Any) -> bool:
    if tag.name in _UNSPOKEN_TAGS or not _UNSPOKEN_CLASSES.isdisjoint(tag.get("class", ())):
        return True
    if tag.has_attr("hidden") or re.search(r"display\s*:\s*none", tag.get("style", "")):
        return True
    if tag.name == "sup":  # a footnote's mark, unlike the end of "1st"
        return tag.a is not None or tag.get_text().strip("[]() ,").isdecimal()
    if tag.name == "a":
        return bool(re.match(r"https?://", tag.string or ""))
    return tag.name == "code" and tag.parent.name == "pre"


def markdown_text(source: str) -> str:
    """Without addresses, images, front matter and fenced code."""
    from markdown_it import MarkdownIt

    parser = MarkdownIt("commonmark", {"breaks": True}).enable(["table", "strikethrough"])
    parser.disable("code")  # people also indent prose
    # No browser will follow the links, and one that was refused would be left as text.
    parser.validateLink = lambda url: True  # type: ignore[method-assign]
    source = _TASK_OR_NOTE.sub(r"\1", _FRONT_MATTER.sub("", source))
    return html_text(parser.render(source))
