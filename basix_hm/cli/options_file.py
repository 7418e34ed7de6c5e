"""`--options FILE`: options written as in a shell, whichever editor saved them.

Nothing is expanded or run. Unlike in a shell, a backslash before a name separates folders, since
that is what it means in a path from Windows.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from basix_hm.io.formats.text import text_of

_OPTION = "--options"
# What word processors make of quotes and dashes, and marks that cannot be seen.
_PLAIN = str.maketrans("“”„‘’", '"""\'\'', "\ufeff\u200b\x1a")
_LONG_DASH = re.compile(r"^[\N{EN DASH}\N{EM DASH}]-?(?=[a-z]{2})")
_PIECE = re.compile(
    r"""(?P<space>\s+ | \\[ \t]*(?:\n|\Z) | (?<!\S)[`^][ \t]*(?:\n|\Z))
    | '(?P<single>[^']*)'
    | "(?P<double>(?:[^"\\]|\\.)*)"
    | (?P<folder>\\(?=[\w.]))
    | \\(?P<escaped>.)
    | (?P<plain>[^'"])""",
    re.VERBOSE | re.DOTALL,
)


def _words(text: str) -> Iterator[str]:
    """A line may end in the mark that continues it in a shell: a backslash, ` or ^."""
    word, position = None, 0
    while position < len(text):
        if word is None and text[position] == "#":
            position = (text + "\n").index("\n", position)
            continue
        if not (piece := _PIECE.match(text, position)):
            line = 1 + text.count("\n", 0, position)
            raise ValueError(f"The quotation mark in line {line} is not closed.")
        kind, position = piece.lastgroup or "", piece.end()
        if kind == "space":
            yield from [] if word is None else [word]
            word = None
        elif kind == "double":
            quoted = re.sub(r'\\(["\\$`]|\n)|\\(?=[\w.])', _in_quotes, piece[kind])
            word = (word or "") + quoted
        else:
            word = (word or "") + ("/" if kind == "folder" else piece[kind])
    yield from [] if word is None else [word]


def _in_quotes(backslash: re.Match[str]) -> str:
    return "/" if backslash[1] is None else backslash[1].strip("\n")


def _read(path: Path) -> list[str]:
    try:
        text = text_of(path).translate(_PLAIN)
        if "\0" in text:
            raise ValueError("It is not text. Save it as UTF-8.")
        return [_LONG_DASH.sub("--", word) for word in _words(text)]
    except (OSError, ValueError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else error
        raise ValueError(f"{path} cannot be read: {cause}") from None


def expanded(words: Sequence[str], parents: Sequence[Path] = ()) -> list[str]:
    """The words, with those of each file in its place.

    The option stays before and after them, so that no list of tags runs into or out of a file.
    """
    result, rest = [], iter(words)
    for word in rest:
        option, equals, name = word.partition("=")
        if option != _OPTION:
            result.append(word)
            continue
        if not (name := name if equals else next(rest, "")) or name.startswith("--"):
            raise ValueError("Give the name of a file.")
        if (path := Path(name)).resolve() in parents:
            raise ValueError(f"{path} includes itself.")
        fence = f"{_OPTION}={name}"
        result += [fence, *expanded(_read(path), [*parents, path.resolve()]), fence]
    return result
