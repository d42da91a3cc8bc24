"""Let several commands share a group of options, declared once as a dataclass."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

# It is only listed here. `config.with_config` has put its contents in its place before a command is parsed.
_Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml", help="Arguments and options, as TOML. Those given here win.", show_default=False
    ),
]


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation)


def _flatten(owner: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(owner).parameters.values():
        if _is_group(parameter):
            yield from _flatten(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _call(owner: Callable[..., Any], values: dict[str, Any]) -> Any:
    parameters = inspect.signature(owner).parameters.values()
    return owner(
        **{p.name: _call(p.annotation, values) if _is_group(p) else values[p.name] for p in parameters}
    )


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each dataclass parameter of `command` as its fields, and rebuild it on the call."""

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        _call(command, values)

    flat = [
        *_flatten(command),
        inspect.Parameter("config", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_Config),
    ]
    wrapper.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in flat}
    return wrapper
