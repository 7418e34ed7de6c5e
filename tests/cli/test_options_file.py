"""`--options FILE`, as people and their editors write it."""

import shlex
from pathlib import Path

import pytest
from processes import ROOT

from basix_hm.cli import main
from basix_hm.cli.options_file import expanded

SQUARE = ROOT / "tests" / "data" / "square.msh"
TEXT = """# It's a "plate".
--load '2 * (x < 1)'   # on one half
--clamped "côté droit" a\\ b no#comment \\
--region "a \\"b\\"" load=-1\\*x ''
"""


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def words_of(data):
    Path("a.txt").write_bytes(data)
    return expanded(["--options", "a.txt"])[1:-1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", " \r"])
def test_words_are_those_of_a_shell(encoding, line_end):
    assert words_of(TEXT.replace("\n", line_end).encode(encoding)) == [
        *("--load", "2 * (x < 1)", "--clamped", "côté droit", "a b", "no#comment"),
        *("--region", 'a "b"', "load=-1*x", ""),
    ]


@pytest.mark.parametrize(
    "text, plain",
    [
        (
            r'-o ..\results\new.vtu --plot "my results\2.png"',
            "-o ../results/new.vtu --plot 'my results/2.png'",
        ),
        ("--load x^2 ^\n--probe 1 1 `\n--json \\", "--load x^2 --probe 1 1 --json"),
        ("\N{EN DASH}clamped\N{NO-BREAK SPACE}“a b” ‘c’", "--clamped 'a b' c"),
        ("--load $(date) `date` ~ *", "--load '$(date)' '`date`' '~' '*'"),
    ],
)
def test_windows_and_word_processors(text, plain):
    assert words_of(text.encode()) == shlex.split(plain)


def test_files_nest_and_later_options_win(run, monkeypatch):
    monkeypatch.setattr("basix_hm.cli.outputs.Outputs.plot", lambda *args: None)
    Path("a.txt").write_text("--load 1 --options=b.txt\n--probe\n0.5 0.5\n--clamped left")
    Path("b.txt").write_text("--rigidity 2 --degree 4")
    summary = run(f"solve --options a.txt {SQUARE} --load -3")
    assert summary["minimum"] == pytest.approx(-3 / 16) and len(summary["probes"]) == 1


@pytest.mark.parametrize(
    "text, cause",
    [
        ("--load 1\n--clamped 'left", "a.txt cannot be read: The quotation mark in line 2"),
        ("--options a.txt", "a.txt includes itself"),
        ("--options b.txt", "b.txt cannot be read: No such file"),
        ("--options", "Give the name of a file"),
        ("--load 1\0", "not text"),
        ("--lod 1", "unrecognized arguments: --lod"),
    ],
)
def test_one_line_names_the_cause(capfd, text, cause):
    Path("a.txt").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        main(["solve", str(SQUARE), "--options", "a.txt"])
    (line,) = capfd.readouterr().err.splitlines()
    assert cause in line
