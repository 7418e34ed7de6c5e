"""Argument types that several subcommands share."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

PICTURES = (".png", ".pdf", ".svg")


def positive(text: str) -> int:
    """An integer of at least 1."""
    if not (text.isascii() and text.isdigit()) or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer.")
    return int(text)


def natural(text: str) -> int:
    """An integer of at least 0."""
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not zero or a positive integer.")
    return int(text)


def number(text: str) -> float:
    """A finite real number."""
    try:
        if math.isfinite(value := float(text.replace("\N{MINUS SIGN}", "-"))):
            return value
    except ValueError:
        pass
    hint = " Write decimals with a point, and put spaces between numbers." * ("," in text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number.{hint}")


def numbers(text: str) -> list[float]:
    """Numbers with spaces between them."""
    return list(map(number, text.split()))


def between(low: float, high: float = math.inf) -> Callable[[str], float]:
    """The type of the numbers that are above `low` and at most `high`."""

    def checked(text: str) -> float:
        if not low < (value := number(text)) <= high:
            limit = f" and at most {high:g}" * math.isfinite(high)
            raise argparse.ArgumentTypeError(f"{text!r} must be above {low:g}{limit}.")
        return value

    return checked


def not_negative(text: str) -> float:
    """A number of at least 0."""
    if (value := number(text)) < 0:
        raise argparse.ArgumentTypeError(f"{text!r} must not be negative.")
    return value


class Settings(argparse.Action):
    """For an option TAG KEY=VALUE...: it adds (tag, values by key) to a list.

    Its `const` has the type of each key, or None if the key means nothing to this subcommand.
    """

    def __call__(self, parser: Any, space: Any, words: Any, option: str | None = None) -> None:
        tag, *rest = words
        known = f"The keys are {', '.join(key for key, kind in self.const.items() if kind)}."
        # Spaces around the equals signs do no harm.
        pairs = re.sub(r"\0?=\0?", "=", "\0".join(rest)).split("\0") if rest else []
        if not pairs or tag.partition("=")[0] in self.const and "=" in tag:
            raise argparse.ArgumentError(self, f"give a tag, and then KEY=VALUE. {known}")
        values: dict[str, Any] = {}
        for pair in pairs:
            key, equals, text = pair.partition("=")
            key = key.lower().replace("_", "-")
            try:
                if not equals:
                    raise ValueError(f"{pair!r} is not KEY=VALUE. Repeat {option} for each tag.")
                if key not in self.const:
                    raise ValueError(f"the key {key!r} is unknown. {known}")
                if not self.const[key]:
                    raise ValueError(f"the key {key!r} has no effect here. {known}")
                if key.replace("-", "_") in values:
                    raise ValueError(f"the key {key!r} is given twice.")
                values[key.replace("-", "_")] = self.const[key](text)
            except ValueError as error:
                raise argparse.ArgumentError(self, f"{tag}: {error}") from None
            except argparse.ArgumentTypeError as error:
                raise argparse.ArgumentError(self, f"{tag}: {key}: {error}") from None
        setattr(space, self.dest, [*getattr(space, self.dest), (tag, values)])


# The keywords of the option --degree.
DEGREE: dict[str, Any] = {
    "type": positive,
    "metavar": "K",
    "help": "Use the element of degree K. The default, m, is the element of Li and Wu, but m + 2 "
    "is far more accurate.",
}
# The keywords of the option --solver.
SOLVER: dict[str, Any] = {
    "choices": ("auto", "direct", "multigrid"),
    "default": "auto",
    "help": "Choose the linear solver. The default, auto, takes the one that should be faster.",
}


def output(what: str) -> dict[str, str]:
    """The keywords of the option -o."""
    return {
        "metavar": "OUT",
        "help": f"Write {what} to a .vtu, .pvd, .xdmf or .bp file for ParaView.",
    }


def picture(text: str) -> Path:
    """The name of a picture to write."""
    if Path(text).suffix.lower() not in PICTURES:
        raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(PICTURES)}.")
    return Path(text)
