"""`--config`: a command's arguments and options as TOML, to read and to write."""

import glob
import json
import os
import tomllib
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import typer

from terrakin.errors import InputError
from terrakin.runtime.files import CONFIG, CONFIG_TEXT, was_written

Given = dict[str, list[str]]
"""The values of each parameter, by its name. A switch has none."""

# These say where and how a command runs, and not what it finds.
_NOT_REPEATED = ("out", "overwrite", "progress", "jobs", "scheduler", "help")
_KEY = "--config"
# How the help shows a path. Unlike the type of a parameter, this is alike in every version of typer.
LIST_OR_FILE, HABITAT_OR_FILE = "ID,ID|FILE", "sea|land|FILE"
# These name files only if there are such files.
TERMS_OR_FILES, FILE_OR_COLUMN = "NAME=TERM,TERM|FILES", "NAME=FILE|COLUMN"
PATH_METAVARS = ("GENOTYPES", "SAMPLES", "[SAMPLES]", "FILE", "FILE.zip", "DIR")


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _sorted_words(words: list[str], parameters: list[Any]) -> Given | None:
    """None for words that only the parser can object to."""
    options = {flag: each for each in parameters if not _is_argument(each) for flag in each.opts}
    given, plain, rest = Given(), list[str](), iter(words)
    for word in rest:
        flag, has_value, value = word.partition("=")
        if word == "--" or not word.startswith("--"):
            plain += rest if word == "--" else [word]
        elif flag not in options or (has_value and options[flag].is_flag):
            return None
        elif options[flag].is_flag:
            given[options[flag].name] = []
        elif (text := value if has_value else next(rest, None)) is None:
            return None
        else:
            given.setdefault(options[flag].name, []).append(text)
    arguments = [each for each in parameters if _is_argument(each)]
    if plain and not arguments:
        return None
    # The last word goes to the last argument, and any others to the first.
    if len(plain) > 1 and len(arguments) > 1:
        given[arguments[-1].name] = [plain.pop()]
    return given | ({arguments[0].name: plain} if plain else {})


def _placed(parameter: Any, text: str, folder: Path, *, must_exist: bool) -> str:
    """With any path in it taken from a folder."""
    if parameter.metavar in (TERMS_OR_FILES, FILE_OR_COLUMN):
        name, equals, path = text.partition("=")
        if not (os.path.lexists(folder / path) or glob.glob(path, root_dir=folder)):  # noqa: PTH207
            return text
    elif (parameter.metavar or "").endswith("=FILE"):
        name, equals, path = text.partition("=") if "=" in text else ("", "", text)
    elif parameter.metavar == HABITAT_OR_FILE and text.casefold() in ("sea", "land"):
        return text
    elif parameter.metavar in (*PATH_METAVARS, HABITAT_OR_FILE) or (
        parameter.metavar == LIST_OR_FILE and os.path.isfile(folder / text)  # noqa: PTH113 (any text will do)
    ):
        name, equals, path = "", "", text
    else:
        return text
    placed = folder / os.path.expanduser(path)  # noqa: PTH111 (Path.expanduser raises on ~typo)
    # A URL, or a name that GDAL resolves, has a colon.
    if not os.path.lexists(placed) and (":" in path or (must_exist and os.path.lexists(path))):
        return text
    return f"{name}{equals}{placed}"


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from (f"{name}={','.join(_texts(each))}" for name, each in value.items())
    elif isinstance(value, list):
        yield from (text for each in value for text in _texts(each))
    else:
        yield str(value)


def _parse(path: Path) -> dict[str, Any]:
    from terrakin.text.decoding import decode, read_whole

    try:
        return tomllib.loads(decode(read_whole(path), path)[0])
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and a Windows path single "
            "ones, as in samples = 'C:\\data\\samples.csv'."
        ) from None


def _read(path: Path, parameters: list[Any]) -> Given:
    values = _parse(path)
    known, given = {each.name: each for each in parameters if each.name != "config"}, Given()
    values.pop("command", None)
    for key, value in values.items():
        if (parameter := known.get(name := key.lstrip("-").replace("-", "_").casefold())) is None:
            close = "".join(
                f" Did you mean {x.replace('_', '-')}?" for x in get_close_matches(name, known, 1)
            )
            raise InputError(f"{path}: this command has no option {key}.{close}")
        is_switch, texts = not _is_argument(parameter) and parameter.is_flag, list(_texts(value))
        if is_switch != isinstance(value, bool):
            raise InputError(
                f"{path}: {key} takes {'true or false' if is_switch else 'a value, and not true or false'}."
            )
        if name in given or (len(texts) > 1 and not (parameter.multiple or parameter.nargs == -1)):
            raise InputError(f"{path}: {key} takes only one value.")
        if value is True or (texts and not is_switch):
            given[name] = (
                []
                if is_switch
                else [_placed(parameter, x, path.parent, must_exist=name != "out") for x in texts]
            )
    return given


def _as_toml(command: str, values: dict[str, Any]) -> str:
    lines = [f"# To repeat this: terrakin {command} --config analysis.toml --out DIR"]
    for key, value in ({"command": command} | values).items():
        lines.append(f"{key} = " + json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f"))
    return "\n".join(lines) + "\n"


def _repeating(given: Given, parameters: list[Any]) -> Iterator[tuple[str, Any]]:
    """The keys and values that repeat a command from any folder."""
    for each in (each for each in parameters if each.name in given and each.name not in _NOT_REPEATED):
        texts = [_placed(each, text, Path.cwd(), must_exist=False) for text in given[each.name]]
        is_list = each.multiple or (len(texts) > 1 and each.nargs == -1)
        yield each.name.replace("_", "-"), texts if is_list else [True, *texts][-1]


def amended(folder: Path, command: str | None = None, **options: int) -> str | None:
    """What repeats the run in a folder after a further command has worked on it; None if it has no record."""
    if not was_written(folder, CONFIG):
        return None
    values = _parse(folder / CONFIG)
    earlier = values.pop("command", "run")
    return _as_toml(
        command or earlier, values | {name.replace("_", "-"): str(x) for name, x in options.items()}
    )


def with_config(words: list[str], commands: dict[str, Any]) -> tuple[list[str], str | None]:
    """The words with those of any `--config`, which yield to them; and the TOML that repeats them all."""
    if not words or words[0] not in commands:
        return words, None
    parameters = list(commands[words[0]].params)
    if (given := _sorted_words(words[1:], parameters)) is None:
        return words, None
    if files := given.pop("config", None):
        if len(files) > 1:
            raise InputError(f"{_KEY} takes one file.")
        arguments = [each.name for each in parameters if _is_argument(each)]
        read = _read(Path(files[0]), parameters)
        if given.keys() & set(arguments):
            read = {name: values for name, values in read.items() if name not in arguments}
        given, words = read | given, words[:1]
        for each in (each for each in parameters if each.name in given and not _is_argument(each)):
            words += [f"{each.opts[0]}={text}" for text in given[each.name]] or each.opts[:1]
        words += ["--", *(text for name in arguments for text in given.get(name, ()))]
    return words, _as_toml(words[0], dict(_repeating(given, parameters)))


def hand_over(context: typer.Context, words: list[str], options: dict[str, Any]) -> None:
    """Run another command as if it had been typed, with those `options` that are not None."""
    commands = getattr(context.find_root().command, "commands", {})
    given = [f"--{name.replace('_', '-')}={x}" for name, x in options.items() if x is not None]
    (name, *rest), text = with_config([*words, *given], commands)
    CONFIG_TEXT.set(text)
    commands[name].main(rest, f"terrakin {name}")
