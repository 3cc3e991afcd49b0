"""Imports run one way, and no module reaches into another's objects."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT

ORDER = [
    "support",
    "linalg",
    "family",
    "optimize",
    "diagnose",
    "refine",
    "stan",
    "terms",
    "results",
    "reference",
    "methods",
    "checking",
]
ANYWHERE = {"_typing", "_version", "errors", "target"}
TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text("utf-8")
    )
    for file in (ROOT / "stanvi").rglob("*.py")
}


def imports(tree):
    """Wherever they are: inside functions, and for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in TREES else node.module


def test_a_folder_imports_only_from_those_before_it():
    for position, folder in enumerate(ORDER):
        own = [tree for name, tree in TREES.items() if name.startswith(f"stanvi.{folder}.")]
        used = {(name.split(".") * 2)[1] for tree in own for name in imports(tree)}
        assert own
        assert used <= {*ORDER[: position + 1], *ANYWHERE}, folder


def test_loading_goes_from_the_source_through_passes_and_engines_to_checks():
    order = ["language", "inputs", "passes", "supplements", "engines", "checks"]
    for position, folder in enumerate(order):
        own = [tree for name, tree in TREES.items() if name.startswith(f"stanvi.stan.{folder}.")]
        used = {name for tree in own for name in imports(tree) if name.startswith("stanvi.stan.")}
        assert own
        assert {name.split(".")[2] for name in used} <= set(order[: position + 1]), folder


def test_the_target_rests_on_support_alone():
    used = {name.split(".")[1] for name in imports(TREES["stanvi.target"])}
    assert used == {"_typing", "support"}


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imports(tree)) for name, tree in TREES.items()}
    assert "stanvi.results.saving.storage" in graph["stanvi.results.draws"]  # one inside a method
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_a_private_field_is_read_only_in_the_module_that_sets_it():
    for name, tree in TREES.items():
        fields = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in fields if isinstance(node.ctx, ast.Store)}
        foreign = {
            node.attr
            for node in fields
            if node.attr.startswith("_")
            and not node.attr.endswith("__")
            and ast.unparse(node.value) not in ("self", "cls")
        }
        assert foreign <= own | {"_replace", "_asdict", "_fields"}, name


def test_a_folder_can_be_taken_in_at_a_glance():
    for folder in {file.parent for file in (ROOT / "stanvi").rglob("*.py")}:
        assert len(list(folder.glob("[a-z]*.py"))) <= 12, folder
