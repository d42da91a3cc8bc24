import json
from pathlib import Path

from tests.programs import program, python_3_9


def test_the_plugin_loads_in_the_python_that_qgis_ships_on_macos(terrakin, tmp_path):
    assert terrakin("qgis-plugin", "--out", tmp_path / "plugin.zip")[0] == 0
    script = Path(__file__).with_name("without_qgis.py")
    found = json.loads(program(python_3_9(), "-I", script, tmp_path / "plugin.zip"))
    assert found["python"] == [3, 9] and found["words"] == ["--band", "b=2"]
    assert {"check", "run", "compare", "analyse"} <= set(found["algorithms"])
