"""A program written against any release must keep working."""

import json
from pathlib import Path

import pytest

from tests import released

RECORDS = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("releases/*.json")}


def losses(old, new, where=""):
    """What `old` promises and `new` does not keep. Additions are free, unless a caller must supply them."""
    if isinstance(old, dict):
        for key, value in old.items():
            if key not in new:
                yield f"{where}/{key} is gone"
            else:
                yield from losses(value, new[key], f"{where}/{key}")
        if where.endswith("/arguments"):
            yield from (
                f"{where}/{k} is new and required"
                for k in new.keys() - old
                if new[k]["default"] == "required"
            )
    elif isinstance(old, list):
        yield from (f"{where}/{item} is gone" for item in old if item not in new)
        if where.endswith("/columns") and [item for item in new if item in old] != [
            i for i in old if i in new
        ]:
            yield f"{where} are in another order"
    elif where.endswith("/options/position"):  # `**options` cannot be given by position
        return
    elif old != new and (where.rpartition("/")[2], old) not in (("position", None), ("default", "required")):
        yield f"{where} was {old} and is {new}"


@pytest.mark.parametrize("part", ["python", "commands", pytest.param("outputs", marks=pytest.mark.slow)])
def test_nothing_released_is_lost(part, tmp_path):
    describe = {
        "python": released.python_names,
        "commands": released.commands,
        "outputs": lambda: released.outputs(tmp_path),
    }
    now = describe[part]()
    assert {"0.1.0", "0.2.0", "0.3.0", "0.4.0"} <= set(RECORDS)
    assert [loss for name, record in RECORDS.items() for loss in losses(record[part], now, name)] == []


def _argument(position, default):
    return {"position": position, "default": default}


@pytest.mark.parametrize(
    ("change", "n_losses"),
    [
        ({}, 0),
        ({"columns": ["a", "new", "b"]}, 0),
        ({"columns": ["a"]}, 1),
        ({"columns": ["b", "a"]}, 1),
        ({"arguments": {}}, 1),
        ({"arguments": {"x": _argument(None, "1")}}, 1),
        ({"arguments": {"x": _argument(0, "2")}}, 1),
        ({"arguments": {"x": _argument(0, "1"), "y": _argument(1, "required")}}, 1),
        ({"arguments": {"x": _argument(0, "1"), "y": _argument(1, "None")}}, 0),
    ],
)
def test_a_loss_is_noticed(change, n_losses):
    old = {"columns": ["a", "b"], "arguments": {"x": _argument(0, "1")}}
    assert len(list(losses(old, old | change))) == n_losses
