"""The `qgis-plugin` command."""

import zipfile
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from terrakin import __version__
from terrakin.cli.printing import console
from terrakin.errors import OutputError

# Not "terrakin", which would hide the package itself if it is installed in QGIS's Python.
_FOLDER = "terrakin_qgis"
_METADATA = f"""[general]
name=terrakin
version={__version__}
description=How much each ecological variable isolates populations, in kilometres
about=Landscape genetics in the Processing Toolbox. It calls the terrakin command, which is installed apart.
author=The terrakin developers
email=
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
hasProcessingProvider=yes
category=Analysis
"""


def qgis_plugin(
    out: Annotated[Path, typer.Option(metavar="FILE.zip", help="The file to write.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.zip.")] = False,
) -> None:
    """Write the QGIS plugin as a file to install.

    In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP.

    \b
    terrakin qgis-plugin --out terrakin.zip
    """
    from terrakin.runtime.files import atomic, keep_aside

    if out.suffix.lower() != ".zip":
        raise OutputError(f"QGIS installs only files that end in .zip, and --out is {out}.")
    if out.is_dir():
        raise OutputError(f"{out} is a folder. Give the name of a file.")
    if out.exists() and not overwrite:
        raise OutputError(f"{out} exists. Choose another name, or add --overwrite.")
    sources = resources.files("terrakin.qgis_plugin").iterdir()
    files = {file.name: file.read_text("utf-8") for file in sources if file.name.endswith(".py")}
    with atomic(out) as scratch:
        with zipfile.ZipFile(scratch, "w") as archive:
            for name, text in sorted((files | {"metadata.txt": _METADATA}).items()):
                # With no date in it, the file is the same each time, and so known for terrakin's.
                archive.writestr(zipfile.ZipInfo(f"{_FOLDER}/{name}"), text, zipfile.ZIP_DEFLATED)
        if not (out.is_file() and out.read_bytes() == scratch.read_bytes()):
            keep_aside([out])
    console.print(f"Wrote {out}. In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP.")
