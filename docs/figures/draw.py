"""Redraw this folder's figures, by running the examples of the pages that show them."""

import os
import re
from pathlib import Path

import matplotlib

if __name__ == "__main__":
    folder = Path(__file__).resolve().parent
    os.chdir(folder)
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.dpi"] = 80
    for page in sorted(folder.parent.glob("*.md")):
        if "](figures/" in (text := page.read_text(encoding="utf-8")):
            exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
