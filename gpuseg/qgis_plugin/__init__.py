"""The plug-in for QGIS, which `gpuseg qgis-plugin` zips with the commands' definitions.

It runs in QGIS's own Python, which may be as old as 3.7, and so imports only QGIS and the standard library.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    from .provider import Plugin

    return Plugin()
