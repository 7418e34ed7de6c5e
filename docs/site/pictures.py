"""Run the demos and the tutorial, and keep small copies of their pictures in docs/images.

Usage: python docs/site/pictures.py [NAME...], where a name is that of a demo, "tutorial", or "slab"
for the command's example.
"""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
DEMOS = DOCS.parent / "demos"
# As wide as a page of the site. With a palette, a picture then takes some tens of kilobytes.
PIXELS = 740


def redraw(name: str) -> None:
    if name == "tutorial":
        page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
        script = ["-c", "".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S))]
    elif name == "slab":
        script = ["-m", "basix_hm.cli", "solve", str(DEMOS / "slab.geo"), "--rtol", "1e-3"]
        script += ["--options", str(DEMOS / "slab.options"), "--plot", "slab.png"]
    else:
        script = [str(DEMOS / f"{name}.py")]
    with TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *script], cwd=folder, check=True)
        for path in Path(folder).rglob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((PIXELS, PIXELS), Image.Resampling.LANCZOS)
            prefix = {"tutorial": "tutorial", "slab": "solve"}.get(name, "demo")
            picture.quantize(256).save(DOCS / "images" / f"{prefix}_{path.name}", optimize=True)


if __name__ == "__main__":
    demos = sorted(path.stem for path in DEMOS.glob("*.py"))
    for name in sys.argv[1:] or ["tutorial", "slab", *demos]:
        print(f"== {name}", flush=True)
        redraw(name)
