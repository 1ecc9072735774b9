"""The `mask_band` option, which picks a band of each mask."""

from collections.abc import Sequence

from gpuseg.errors import OptionError
from gpuseg.io.rasters import naming
from gpuseg.io.rasters.layers import Layer
from gpuseg.io.rasters.stack import LayerBand, bands_of, data_bands, grouped


def _name(source: LayerBand) -> str:
    """Return a band's name in lower case, without the date that a cube adds."""
    return naming.without_dates(source.band.name).strip("_ ")


def chosen(layers: Sequence[Layer], wanted: int | str | None) -> list[LayerBand]:
    """Return the bands in use of one mask's layers: all, or at each time the one with this number or name."""
    if wanted is None:
        return data_bands(layers)
    bands = bands_of(layers)
    by_time = [[bands[place] for place in places] for places in grouped(own.band.step for own in bands).values()]
    if isinstance(wanted, str):
        found = [source for source in bands if wanted.casefold() in (source.band.name.casefold(), _name(source))]
    else:
        found = [own[wanted - 1] for own in by_time if wanted <= len(own)]
    if not found:
        names = ", ".join(filter(None, map(_name, by_time[0])))
        choices = f"a number from 1 to {len(by_time[0])}" + (f", or one of {names}" if names else "")
        raise OptionError(f"mask_band is {wanted!r}, which {layers[0].name} does not have; give {choices}")
    return found
