"""The manual as a site: `make docs`. The sources are the repository's own Markdown files."""

import inspect
from pathlib import Path

import typer
from myst_parser.mdit_to_docutils.base import default_slugify

import terrakin as tk
from terrakin.cli import app

project, release, author = "terrakin", tk.__version__, "The terrakin developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "tutorials/*.md"]
exclude_patterns = ["build", ".venv"]  # where Wine keeps a link to the whole disk
myst_heading_anchors, myst_enable_extensions = 3, ["html_image"]
default_role, highlight_language, smartquotes = "code", "text", False
autodoc_typehints = "none"
numpydoc_show_class_members, numpydoc_attributes_as_param_list = False, True
html_theme, html_title, html_show_copyright = "furo", f"terrakin {release}", False


def _commands() -> str:
    """Each command with its own options. Groups that several share are listed once, at the end."""
    lines, shared = [], {}
    for name, command in typer.main.get_command(app).commands.items():
        own, groups = [], {}
        for parameter in command.params:
            panel = getattr(parameter, "rich_help_panel", None)
            (groups.setdefault(panel, []) if panel else own).append(parameter)
        lines += [f"## terrakin {name}", _with_examples(command.help), _table(own)]
        if groups:
            links = (f"[{panel}](#{default_slugify(panel)})" for panel in groups)
            lines.append(f"It also takes these groups of options: {'; '.join(links)}.")
        shared = groups | shared if name != "run" else shared | groups
    lines.append("## Groups of options")
    return "\n\n".join(lines + [f"### {panel}\n\n{_table(members)}" for panel, members in shared.items()])


def _with_examples(text: str) -> str:
    words, examples = inspect.cleandoc(text).split("\b\n")
    return f"{words}```\n{examples}\n```"


def _table(parameters) -> str:
    rows = ["| Option | Meaning |", "|---|---|"]
    for parameter in parameters:
        flag = "" if parameter.param_type_name == "argument" else parameter.opts[0]
        name, text = f"{flag} {parameter.metavar or ''}".strip(), parameter.help
        if not isinstance(parameter.default, bool | None) and "Default" not in text:
            text += f" Default: {parameter.default}."
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{name}`", text)) + " |")
    return "\n".join(rows)


def _python() -> str:
    def entry(module: str, name: str, value: object) -> str:
        # The term constructors are classes, but are used as functions.
        is_class = inspect.isclass(value) and not name.islower()
        members = "\n   :members: " + ", ".join(_methods(value)) if is_class and _methods(value) else ""
        directive = f".. auto{'class' if is_class else 'function'}:: {module}.{name}{members}"
        return f"```{{eval-rst}}\n{directive}\n```"

    public = {name: getattr(tk, name) for name in tk.__all__}
    makers = [name for name in public if name.endswith(("_term", "_layer"))]
    sections = {
        "Functions": [entry("terrakin", n, public[n]) for n in public if n.islower() and n not in makers],
        "Terms and layers": [entry("terrakin", name, public[name]) for name in makers],
        "Classes": [entry("terrakin", name, value) for name, value in public.items() if not name.islower()],
        "Plots": [entry("terrakin.plots", name, getattr(tk.plots, name)) for name in tk.plots.__all__],
    }
    return "\n\n".join(part for title, entries in sections.items() for part in (f"## {title}", *entries))


def _methods(kind: type) -> list[str]:
    return [name for name in vars(kind) if name[0] != "_" and inspect.isroutine(getattr(kind, name))]


def _generate(_, name: str, source: list[str]) -> None:
    if generate := {"docs/commands": _commands, "docs/python": _python}.get(name):
        source[0] += f"\n{generate()}\n"


def _add_index_page(sphinx, _) -> None:
    page = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(sphinx.outdir, "index.html").write_text(page)


def setup(sphinx) -> None:
    sphinx.connect("source-read", _generate)
    sphinx.connect("build-finished", _add_index_page)
