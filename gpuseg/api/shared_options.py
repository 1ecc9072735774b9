"""The options of reading and of tiles, which several public calls take.

Each call spells them out in its signature, so that editors complete them. `segment` documents them, and `Reading` and
`Tiling` check them. A test holds the signatures to those two classes.
"""

import dataclasses
from collections.abc import Mapping

from gpuseg.io.rasters.reading import Reading
from gpuseg.options import Keywords
from gpuseg.running.tiling import Tiling

DEFAULTS = {field.name: field.default for kind in (Reading, Tiling) for field in dataclasses.fields(kind)}


def shared_options(arguments: Mapping[str, object]) -> Keywords:
    """Return the shared options among a public call's `locals()`, without those that were left at their default."""
    return {name: value for name, value in arguments.items() if name in DEFAULTS and value is not DEFAULTS[name]}
