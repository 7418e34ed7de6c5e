"""Running the command in the tests' own process."""

import json
import shlex

import pytest

from basix_hm.cli import main

# The second comes only if a compilation is slow.
NOTES = "basix-hm: note: ", "basix_hm is compiling"


@pytest.fixture
def run(capfd):
    """From the words of a command to its summary. Each warning must be a line on stderr."""

    def summary(words):
        capfd.readouterr()
        assert main([*shlex.split(words), "-o", "u", "--json"]) == 0
        out, err = capfd.readouterr()
        result = json.loads(out)
        lines = [line for line in err.splitlines() if not line.startswith(NOTES)]
        assert lines == [f"basix-hm: warning: {warning}" for warning in result["warnings"]]
        return result

    return summary
