"""Runs these pages' code blocks, each page in an empty folder: python tools/run_manual.py PAGE...

A Stan block whose first line is `// name.stan` is saved under that name. A page's Python blocks are
one script, and its shell lines follow. A text block after a Python one must be what that printed,
but for the numbers. With --r, its R blocks are run instead, as one script.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

# CI runs the first two itself, from the checkout.
_NOT_HERE = ("python run.py example", "python run.py test")


def run_page(page: Path, folder: Path, in_r: bool = False) -> None:
    blocks = re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text("utf-8"))
    if unknown := {language for language, _ in blocks} - {"stan", "python", "sh", "text", "r"}:
        raise SystemExit(f"{page} has a block that nothing runs: {unknown}")

    def of(wanted: str) -> list[str]:
        return [code for language, code in blocks if language == wanted]

    def run(command: str) -> str:
        settings = {"cwd": folder, "env": os.environ | {"MPLBACKEND": "Agg"}, "text": True}
        done = subprocess.run(command, shell=True, capture_output=True, **settings)
        if done.returncode:
            raise SystemExit(f"{page}: `{command}` failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    for code in of("stan"):
        (folder / re.match(r"// (\S+\.stan)\n", code)[1]).write_text(code, "utf-8")
    if in_r:
        (folder / "page.R").write_text("\n".join(of("r")), "utf-8")
        run("Rscript page.R")
        return
    (folder / "page.py").write_text("\n".join(of("python")), "utf-8")
    printed = run(f'"{sys.executable}" page.py') if of("python") else ""
    for shown in of("text"):
        if _words(shown) not in _words(printed):
            raise SystemExit(f"{page} shows\n{shown}\nbut its code prints\n{printed}")
    for line in "".join(of("sh")).splitlines():
        if not line.startswith(_NOT_HERE):
            run(line)


def _words(text: str) -> str:
    return " ".join(re.sub(r"-?\d[\d.,]*(e-\d+)?", "0", text).split())


if __name__ == "__main__":
    for name in (word for word in sys.argv[1:] if word != "--r"):
        with tempfile.TemporaryDirectory() as temporary:
            run_page(Path(name), Path(temporary), "--r" in sys.argv)
        print(f"{name}: its code runs")
