"""The registry. A method is a module with a `METHOD`, and one line here."""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

from gpuseg.errors import OptionError
from gpuseg.options import Options

if TYPE_CHECKING:
    from gpuseg.methods.base import Method

MODULES = {
    "auto": "auto",
    "multiresolution": "multiresolution",
    "csvd": "csvd",
    "watershed-lambda": "watershed_lambda",
    "edge-guided": "edge_guided",
    "line-based": "line_based",
    "swa": "swa",
    "self-adaptive": "self_adaptive",
    "mean-shift": "mean_shift",
    "slic": "slic",
}
DEFAULT = "auto"


def get(name: str) -> Method[Options]:
    """Import and return the method of this name."""
    if not isinstance(name, str) or name not in MODULES:
        raise OptionError(f"there is no method {name!r}; choose one of {', '.join(MODULES)}")
    method: Method[Options] = importlib.import_module(f"{__name__}.{MODULES[name]}").METHOD
    return method


def merging_names() -> str:
    """Return the names of the merging methods, for a message."""
    return ", ".join(name for name in MODULES if get(name).stops_at_count)


def option_fields(name: str) -> dict[str, dataclasses.Field[object]]:
    """Return the dataclass fields of a method's options, by name."""
    return {field.name: field for field in dataclasses.fields(get(name).options)}


def configure(name: str, given: Mapping[str, object]) -> Options:
    """Return a method's options from keyword arguments, in which None means the default."""
    own_fields = option_fields(name)
    for key in given:
        if key in own_fields:
            continue
        owners = [other for other in MODULES if key in option_fields(other)]
        cause = f"belongs to {' and '.join(owners)}, not to '{name}'" if owners else "is not an option of any method"
        raise OptionError(f"{key} {cause}; the options of '{name}' are: {', '.join(own_fields) or 'none'}")
    return get(name).options(**{key: value for key, value in given.items() if value is not None})
