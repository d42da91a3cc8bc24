"""Every public name has numpydoc of its own, and every example in it runs."""

import contextlib
import dataclasses
import doctest
import inspect
import re
import shutil

import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import terrakin as tk

PUBLIC = {name: getattr(owner, name) for owner in (tk, tk.plots) for name in owner.__all__}
FUNCTIONS = [name for name in PUBLIC if name.islower()]


def faults(name, value):
    # A dataclass with no docstring is given its signature as one, and getdoc would find a parent's.
    text = inspect.cleandoc(value.__doc__ or "")
    if not text or text.startswith(f"{value.__name__}("):
        return ["no docstring"]
    parsed = NumpyDocString(text)
    entries = [*parsed["Parameters"], *parsed["Attributes"], *parsed["Returns"]]
    found = [
        f"{entry.name} lacks a type or a description" for entry in entries if not (entry.type and entry.desc)
    ]
    if name.islower():
        listed = [each.lstrip("*") for entry in parsed["Parameters"] for each in entry.name.split(", ")]
        found += [] if listed == list(inspect.signature(value).parameters) else ["other parameters"]
        found += [] if parsed["Examples"] else ["no example"]
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_documented(name):
    assert faults(name, PUBLIC[name]) == []


def test_the_check_can_fail():
    def terse(size):
        """Text.

        Parameters
        ----------
        width : a description where the type belongs.
        """

    assert faults("Bare", dataclasses.make_dataclass("Bare", ["size"])) == ["no docstring"]
    assert len(faults("terse", terse)) == 3


@pytest.fixture(scope="module")
def setting(tmp_path_factory, pytestconfig):
    """The folder and the names that the Python reference sets up."""
    folder, names = shutil.copytree(tk.example_folder(), tmp_path_factory.mktemp("examples") / "example"), {}
    with contextlib.chdir(folder):
        exec(
            re.search(r"```python\n(.*?)```", (pytestconfig.rootpath / "docs/python.md").read_text(), re.S)[
                1
            ],
            names,
        )
    return folder, names


@pytest.mark.tutorial
@pytest.mark.parametrize("name", FUNCTIONS)
def test_its_example_runs(name, setting, monkeypatch):
    monkeypatch.chdir(setting[0])
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(setting[1]), name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert attempted and not failed
