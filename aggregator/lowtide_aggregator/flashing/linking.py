"""Joins the modules that a board always has loaded into one, since each costs 250 bytes of heap.

The joined module is the package `lowtide_edge` itself. It also goes by the name of each module in
it, so `messages.encode` and `from lowtide_edge import app` mean what they did.
"""

import ast
from collections.abc import Iterator, Mapping
from graphlib import TopologicalSorter

CORE = "lowtide_edge"


def imported(tree: ast.Module) -> Iterator[str]:
    """The dotted name of every module that this one may import."""
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def resident(trees: Mapping[str, ast.Module], *roots: str) -> list[str]:
    """The roots and all that they import, each after what it needs."""
    needs: dict[str, list[str]] = {}
    waiting = list(roots)
    while waiting:
        if (name := waiting.pop()) not in needs:
            needs[name] = [each for each in imported(trees[name]) if each in trees]
            waiting += needs[name]
    return list(TopologicalSorter(needs).static_order())


def joined(trees: Mapping[str, ast.Module]) -> ast.Module:
    """Of resident modules, in their order."""
    aliases = [name.rpartition(".")[2] for name in trees if "." in name]
    body = ast.parse(" = ".join([*aliases, "__import__(__name__)"])).body
    defined = set(aliases)
    for name, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ImportFrom) and node.module in trees:
                continue
            for word in _defined(node):
                assert word not in defined, f"{name} defines {word}, as another module does"
                defined.add(word)
            body.append(node)
    return ast.Module(body, [])


def redirect(tree: ast.Module, residents: list[str]) -> None:
    """Have a module that stays apart import from the joined one."""
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module in residents:
            node.module = CORE


def _defined(node: ast.stmt) -> list[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    names = (each for each in ast.walk(node) if isinstance(each, ast.Name))
    return [each.id for each in names if isinstance(each.ctx, ast.Store)]
