import ast

from tests.support import ROOT

ORDER = ["family", "optimize", "refine", "stan", "results", "reference"]
ANYWHERE = {"_typing", "errors", "memory", "seeds", "text"}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "stanvi":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("stanvi."):
            yield node.module.split(".")[1]


def test_imports_run_one_way():
    for position, folder in enumerate(ORDER):
        used = {
            part
            for file in (ROOT / "stanvi" / folder).rglob("*.py")
            for part in imported_parts(file)
        }
        assert folder in used
        assert used <= {*ORDER[: position + 1], *ANYWHERE}, folder
