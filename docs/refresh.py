"""Run pages again, to renew their printed output and their plots: python docs/refresh.py PAGE...

A text block that no longer appears in what the code before it prints is replaced. A plot that the
code saves under the name of an image on the page replaces that image.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib

import mixbayes as mb


def refresh(page: Path) -> None:
    """Renew one page."""
    scope, printed = dict[str, object](), io.StringIO()

    def run(block: re.Match[str]) -> str:
        if block[1] == "python":
            printed.seek(printed.truncate(0))
            with contextlib.redirect_stdout(printed):
                exec(block[2], scope)
        shown = block[2].removesuffix("...\n").strip()
        if block[1] == "text" and not (shown and shown in printed.getvalue()):
            return f"```text\n{printed.getvalue()}```"
        return block[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = re.sub(r"```(\w+)\n(.*?)```", run, page.read_text(), flags=re.DOTALL)
        for image in map(page.parent.joinpath, re.findall(r"!\[[^]]*\]\((.+?)\)", text)):
            if Path(image.name).exists():
                shutil.copy(image.name, image)
    page.write_text(text)


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
