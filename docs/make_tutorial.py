"""Runs the code of the pages that draw their own figures: `python docs/make_tutorial.py`."""

import contextlib
import re
from pathlib import Path

if __name__ == "__main__":
    docs = Path(__file__).parent.resolve()
    for page in ("tutorial.md", "comparing.md"):
        text = (docs / page).read_text(encoding="utf-8")
        with contextlib.chdir(docs / "figures"):
            exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)))
