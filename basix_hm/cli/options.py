"""The options that `solve`, `modes` and `buckle` share."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from basix_hm.cli.option_types import (
    DEGREE,
    SOLVER,
    Settings,
    between,
    natural,
    not_negative,
    numbers,
    picture,
    positive,
)
from basix_hm.cli.options_file import expanded

_FORMULAS = ("--load", "--exact")
_POINTS = (
    "--probe",
    "--point-load",
    "--point-support",
    "--point-spring",
    "--section",
    "--membrane-force",
)
_TAGS = ("--clamped", "--simply-supported", "--navier", "--symmetry", "--curved")
_SETTINGS = ("--region", "--line")
# The type of each key of --region. The option of the same name sets it for the whole plate.
_OF_REGIONS = {
    "load": str,
    "thickness": between(0),
    "youngs-modulus": between(0),
    "rigidity": between(0),
    "poisson-ratio": between(-1, 0.5),
    "density": between(0),
    "bedding": not_negative,
}
_OF_LINES = {"load": str, "spring": not_negative, "rotational-spring": not_negative}
_NUMBERS = re.compile(r"[-+\N{MINUS SIGN}]?\.?[0-9][-+0-9.,eE ]*")

POINT: dict[str, Any] = {"type": numbers, "action": "append", "default": []}


def _attached(words: Sequence[str]) -> list[str]:
    """Join formulas and points to their options, since argparse takes -x and -1e3 for options."""
    attached: list[str] = []
    for word in words:
        option, has_value, _ = (attached[-1] if attached else "").partition("=")
        is_option = word.startswith("--") or word in ("-h", "-m", "-o")
        if option in _FORMULAS and not (has_value or is_option):
            attached[-1] += f"={word}"
        elif option in _POINTS and _NUMBERS.fullmatch(word):
            attached[-1] += f" {word}" if has_value else f"={word}"
        elif option.startswith("--") and not has_value and re.fullmatch(r"-[0-9.]+[eE,].*", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _swallowed_mesh(words: Sequence[str]) -> str:
    """A hint, if a list of tags ends with the name of a file."""
    option = ""
    for word in words:
        if word.startswith("-"):
            option = word
        elif option in _TAGS and re.search(r"\.[A-Za-z]\w*$", word):
            return f". {option} took {word} for a tag, so name the mesh before the options."
        elif option in _SETTINGS and re.fullmatch(r"[^=]*\.[A-Za-z]\w*", word):
            return f" {option} took {word} for a setting, so name the mesh before the options."
    return ""


def _settings(keys: dict[str, Any], unused: Sequence[str]) -> dict[str, Any]:
    """The keywords of --region or --line."""
    types = {key: None if key in unused else kind for key, kind in keys.items()}
    words = {"nargs": "+", "metavar": ("TAG KEY=VALUE", "KEY=VALUE")}
    return words | {"action": Settings, "const": types, "default": []}


def _keys(keys: dict[str, Any], unused: Sequence[str]) -> str:
    return f"The keys are {', '.join(key for key in keys if key not in unused)}."


def shared_parser(
    commands: Any,
    name: str,
    about: str,
    add_own: Callable[[Callable[..., Any]], None],
    unused: Sequence[str] = (),
) -> argparse.ArgumentParser:
    """Declare a subcommand that works on a mesh.

    `add_own` adds the options that only it has, and `unused` are the keys that it has no use for.
    """
    parser = commands.add_parser(
        name,
        help=about,
        description=about,
        allow_abbrev=False,
        epilog="A TAG is the name or number of a group of facets, or the word 'boundary'; for "
        "--region it is that of a group of cells. If you give no supports, springs or bedding, "
        "the whole boundary is clamped. Otherwise the facets that you do not name are free. A "
        "point has one coordinate for each dimension. Options that take a point or keys can be "
        "repeated. You can use any consistent units.",
    )
    add = parser.add_argument
    add("mesh", type=Path, metavar="MESH", help="Read this mesh, or mesh this geometry with Gmsh.")
    add(
        "--options",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="Read options from this file. Write them as in a shell, on any number of lines and "
        "with comments after #.",
    )
    add_own(add)
    add("--degree", **DEGREE)
    add(
        "--rtol",
        type=between(0, 0.5),
        metavar="R",
        help="Refine the mesh until the estimated relative error is below R, and print error "
        "bounds. This also chooses the degree, unless you give --degree.",
    )
    add("--max-cells", type=positive, metavar="N", help="Let --rtol use at most N cells.")
    add(
        "--plot",
        type=picture,
        action="append",
        default=[],
        metavar="FILE",
        help="Save a picture as a PNG, PDF or SVG file (default: OUT with the suffix .png).",
    )
    add("--solver", **SOLVER)
    add("--json", action="store_true", help="Print the summary as JSON.")

    add = parser.add_argument_group("mesh").add_argument
    add(
        "--tags",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="Read further tags for the mesh from this file.",
    )
    add(
        "--size",
        "--mesh-size",
        type=between(0),
        metavar="H",
        help="Mesh a geometry with cells no larger than H.",
    )
    add("--refine", type=natural, default=0, metavar="K", help="Refine the mesh uniformly K times.")
    add(
        "--curved",
        nargs="*",
        action="extend",
        metavar="TAG",
        help="In 2D, treat the facets with these tags as a smooth curve through their vertices. "
        "At the lowest degree, also have --refine follow the curves that the file describes.",
    )

    add = parser.add_argument_group("supports").add_argument
    tags = {"nargs": "+", "action": "extend", "default": [], "metavar": "TAG"}
    add("--clamped", **tags, help="Prescribe u and all its derivatives of order below m.")
    add("--simply-supported", **tags, help="Prescribe only u. Tagged points become point supports.")
    add("--navier", **tags, help="Prescribe u and its normal derivatives of even order.")
    add(
        "--symmetry",
        **tags,
        help="Set the normal derivatives of odd order to zero, as on a plane of symmetry or a "
        "no-flux wall.",
    )
    add("--point-support", **POINT, metavar="X Y", help="Prescribe u at a vertex of the mesh.")
    add("--point-spring", **POINT, metavar="X Y K", help="Put a spring of stiffness K at a point.")
    add(
        "--bedding",
        type=_OF_REGIONS["bedding"],
        metavar="K",
        help="Rest the whole mesh on soil whose pressure is K times the deflection.",
    )

    add = parser.add_argument_group("parts").add_argument
    add(
        "--region",
        **_settings(_OF_REGIONS, unused),
        help="Give the cells with a tag their own properties, which replace those of the whole "
        "plate, or a load that adds to the others. " + _keys(_OF_REGIONS, unused),
    )
    add(
        "--line",
        **_settings(_OF_LINES, unused),
        help="Put springs or a load, per length, on the facets with a tag. "
        + _keys(_OF_LINES, unused),
    )

    add = parser.add_argument_group("material of a plate (m = 2 in 2D)").add_argument
    add(
        "--poisson-ratio",
        type=_OF_REGIONS["poisson-ratio"],
        metavar="NU",
        help="Set Poisson's ratio (default: 0).",
    )
    add("--rigidity", type=between(0), metavar="D", help="Set the flexural rigidity (default: 1).")
    add(
        "--youngs-modulus",
        type=between(0),
        metavar="E",
        help="Set Young's modulus. Together with --thickness it gives the flexural rigidity.",
    )
    add(
        "--thickness",
        type=between(0),
        metavar="T",
        help="Set the thickness. The stresses in the plate are computed only if it is given.",
    )
    if "density" not in unused:
        add(
            "--density",
            type=between(0),
            metavar="RHO",
            help="Set the density. Together with --thickness it gives the mass per unit area.",
        )

    parse, fail = parser.parse_known_args, parser.error

    def parse_with_hints(words: Sequence[str], space: Any) -> Any:
        try:
            words = expanded(words)
        except ValueError as error:
            fail(f"--options: {error}")
        lacks_mesh = ("MESH", "not KEY=VALUE")
        parser.error = lambda text: fail(
            text + _swallowed_mesh(words) * any(sign in text for sign in lacks_mesh)
        )
        return parse(_attached(words), space)

    parser.parse_known_args = parse_with_hints
    return parser
