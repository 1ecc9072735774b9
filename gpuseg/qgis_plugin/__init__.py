"""The plug-in for QGIS, which `gpuseg qgis-plugin` zips with the commands' definitions.

It runs in QGIS's own Python, which may be as old as 3.7, and so imports only QGIS and the standard library.
"""


def classFactory(iface: object) -> object:
    """Make the plug-in. QGIS calls this by its name."""
    from .provider import Plugin

    return Plugin()
