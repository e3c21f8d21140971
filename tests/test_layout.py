"""The rules of docs/architecture.md that `lint-imports` does not check."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import dchoice

ROOT = Path(dchoice.__file__).parent
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_module_imports_itself_through_others():
    names = {
        ".".join(("dchoice", *parts)).removesuffix(".__init__"): t for parts, t in TREES.items()
    }
    graph = defaultdict(set)
    for name, tree in names.items():
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                whole = f"{node.module}.{alias.name}"
                graph[name].add(whole if whole in names else node.module)
    assert "dchoice.choice.composition" in graph["dchoice.choice.demand"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_layer_uses_only_private_members_that_it_defines():
    defined, used = defaultdict(set), set()
    for (layer, *_), tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[layer].add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined[layer].add(node.target.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[layer].add(node.attr)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                used.add((layer, node.attr))
            elif isinstance(node, ast.ImportFrom):
                assert not any(is_private(alias.name) for alias in node.names), ast.unparse(node)
    # Plots draw the results of the layers below them.
    defined["plots"] |= defined["results"] | defined["studies"]
    ours = set().union(*defined.values()) - {"_repr_html_", "_fields"}
    assert ("choice", "_compose") in used
    assert not {pair for pair in used if is_private(pair[1]) and pair[1] in ours - defined[pair[0]]}


def test_no_model_is_untyped():
    for parts, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.arg) and node.arg == "model" and node.annotation:
                assert ast.unparse(node.annotation) != "Any", parts
