"""`gpuseg qgis-plugin`: write the plug-in for QGIS as a ZIP file."""

import json
import sys
import sysconfig
import zipfile
from importlib import resources
from pathlib import Path
from shutil import which

import click

from gpuseg import qgis_plugin
from gpuseg._version import __version__
from gpuseg.backend.translate import source_of
from gpuseg.cli import console, definitions, shared
from gpuseg.io.writing.staging import check_outputs, staged

FOLDER = "gpuseg_qgis"
_METADATA = f"""[general]
name=gpuseg
description=Cut satellite and aerial imagery into objects, and measure and classify them
about=Adds Segment, Extract, Attributes, Classify and Evaluate to the Processing Toolbox. They run the gpuseg command,
    which is installed apart from QGIS.
version={__version__}
author=The gpuseg developers
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
hasProcessingProvider=yes
category=Raster
tags=segmentation,obia,classification,remote sensing
icon=icon.svg
"""


@click.command("qgis-plugin")
@click.argument("output", metavar="OUT.zip", type=click.Path(path_type=Path))
@shared.writing_options
def command(output: Path, overwrite: bool) -> None:
    """Write the plug-in for QGIS's Processing Toolbox, which runs this gpuseg.

    In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP.
    """
    check_outputs([output], [".zip"], overwrite)
    source_of(qgis_plugin.__name__)  # without which the plug-in would be empty
    script = which("gpuseg", path=sysconfig.get_path("scripts"))
    about = {
        "command": [script] if script else [sys.executable, "-m", "gpuseg"],
        "algorithms": definitions.algorithms(),
    }
    with staged([output], overwrite) as (draft,), zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(resources.files(qgis_plugin).iterdir(), key=str):
            if file.name.endswith((".py", ".svg")):
                archive.writestr(f"{FOLDER}/{file.name}", file.read_bytes())
        archive.writestr(f"{FOLDER}/metadata.txt", _METADATA)
        archive.writestr(f"{FOLDER}/definitions.json", json.dumps(about, indent=1))
    console.tell(f"{console.wrote([output])}; in QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP")
    console.conclude([output])
