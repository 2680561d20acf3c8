"""No Python package and no Rust crate has a circle among its modules, at any level of folders."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CRATES = sorted(path.parent for path in ROOT.glob("rust/*/src/lib.rs"))


def modules(folder, extension, own_file):
    """Each module's file, by its name as a tuple."""
    found = {}
    for path in folder.rglob(f"*.{extension}"):
        name = path.relative_to(folder).with_suffix("").parts
        found[name[:-1] if name[-1] in own_file else name] = path
    return found


def owner(target, known):
    """The module that holds what a path names."""
    while target not in known:
        target = target[:-1]
    return target


def python_uses(folder):
    known = modules(folder, "py", ["__init__"]) | modules(folder, "pyi", [])
    for name, path in known.items():
        package = name if path.stem == "__init__" else name[:-1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = package[: len(package) - node.level + 1]
                base += tuple(node.module.split(".")) if node.module else ()
                yield from ((name, owner((*base, each.name), known)) for each in node.names)


def rust_paths(text):
    """Each path in the text, with the braces of `use` multiplied out."""
    open_braces, path, tokens = [], (), re.findall(r"\w+|::|\S", text)
    for last, token in zip(["", *tokens], tokens, strict=False):
        if token == "::":
            continue
        if last == "::" and token != "{":
            path += (token,)
            continue
        if last != "::" and len(path) > 1:
            yield path
        if token == "{":
            open_braces.append(path if last == "::" else ())
        elif token == "}":
            open_braces.pop()
        path = (*open_braces[-1], token) if open_braces and last in "{," else (token,)


def rust_uses(folder):
    known, paths = modules(folder, "rs", ["lib", "mod"]), {}
    for name, file in known.items():
        text = file.read_text(encoding="utf-8").partition("#[cfg(test)]\nmod ")[0]
        text = re.sub(r"""//.*|'(?:\\.|[^\\'])'|"(?:\\[\s\S]|[^"\\])*\"""", "", text)
        text = re.sub(r"pub\(in [^)]*\)", "", text)  # This names a module, and uses nothing of it.
        paths[name] = []
        for path in rust_paths(text):
            if path[0] in ("crate", "self", "super") or (*name, path[0]) in known:
                base = () if path[0] == "crate" else name[: len(name) - path.count("super")]
                rest = (part for part in path if part not in ("crate", "self", "super"))
                paths[name].append((*base, *rest))

    def origin(path):
        """Follows a name that a parent only passes on from a module below it."""
        module = owner(path, known)
        for other in paths[module] if path != module else ():
            below = owner(other, known)
            if below[:-1] == module != below and other[-1] == path[len(module)] != below[-1]:
                return origin(other)
        return module

    return [(name, origin(path)) for name in known for path in paths[name]]


def circle(uses):
    """A circle among files, or among the files and folders that share a parent."""
    files, siblings = defaultdict(set), defaultdict(set)
    for user, used in uses:
        if user != used:
            files[user].add(used)
        for depth, (first, second) in enumerate(zip(user, used, strict=False), 1):
            if first != second:
                siblings[user[:depth]].add(used[:depth])
                break
    try:
        for graph in files, siblings:
            graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return ["/".join(name) for name in reversed(error.args[1])]
    return None


def test_the_python_package():
    assert circle(python_uses(ROOT / "python/conewton")) is None


@pytest.mark.parametrize("folder", CRATES, ids=lambda folder: folder.parent.name)
def test_each_crate(folder):
    uses = rust_uses(folder)
    assert uses and circle(uses) is None


@pytest.mark.parametrize(
    "files",
    [
        {"__init__.py": "", "a.py": "from . import b", "b.py": "def f():\n from .a import g"},
        {
            "a/x.py": "from ..b import y",
            "a/z.py": "",
            "b/y.py": "",
            "b/w.py": "from ..a.z import f",
        },
        {"lib.rs": "pub use a::A;", "a.rs": "fn f() { crate::b::g() }", "b.rs": "use crate::{A};"},
        {"lib.rs": "", "a/mod.rs": "use b::{c, B};", "a/b.rs": "use super::{A, c::{self, D}};"},
    ],
    ids=["in a function", "between folders", "through the root", "with a parent"],
)
def test_circles_are_found(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert circle((rust_uses if "lib.rs" in files else python_uses)(tmp_path))
