"""The layout of the source stays easy to find one's way in."""

import ast
from collections import Counter
from pathlib import Path

import terrakin

FILES = [path for path in Path(terrakin.__file__).parent.rglob("*.py") if not path.name.startswith("__")]


def alike(names):
    uses = Counter(name.lstrip("_").removesuffix("s") for name in names)
    return [name for name, count in uses.items() if count > 1]


def test_no_two_files_or_classes_share_a_name_or_differ_only_by_a_plural():
    nodes = (node for path in FILES for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    assert alike(["term", "terms", "site"]) == ["term"]
    assert alike(path.stem for path in FILES) == []
    assert alike(node.name for node in nodes if isinstance(node, ast.ClassDef)) == []


def test_no_folder_is_crowded():
    sizes = Counter(path.parent.name for path in FILES)
    assert {name: size for name, size in sizes.items() if size > 16} == {}
