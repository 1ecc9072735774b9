"""The colours and names of a classified map."""

import colorsys
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement

# What a reader expects of these words. Each colour is given once.
_USUAL = {
    "water|sea|lake|river|hydro": (51, 119, 204),
    "forest|trees?|wood|woodland": (27, 110, 52),
    "grass|grassland|meadow|pasture": (150, 205, 95),
    "crops?|cropland|fields?|arable": (235, 205, 85),
    "urban|built|buildings?|roofs?": (200, 55, 50),
    "roads?": (115, 115, 120),
    "bare|soil|sand|cleared": (185, 145, 105),
}


class Legend(NamedTuple):
    """The classes of a map."""

    names: list[str]
    codes: list[int]  # each class's value in a raster

    @property
    def nodata(self) -> int:
        """The value for no class, which is none of the codes."""
        return 65535 if 0 in self.codes else 0

    @property
    def colours(self) -> list[tuple[int, ...]]:
        """Each class's red, green and blue: the usual colour for its name, or else a generated one."""
        unused = dict(_USUAL)
        colours = []
        for k, name in enumerate(self.names):
            word = next((word for word in unused if re.search(rf"(?<![a-z])({word})(?![a-z])", name.lower())), None)
            # Hues a golden angle apart, in three shades.
            generated = colorsys.hsv_to_rgb((0.78 + k * 0.382) % 1, (0.55, 0.8, 0.35)[k % 3], (0.85, 0.65, 0.95)[k % 3])
            colours.append(unused.pop(word) if word else tuple(round(255 * part) for part in generated))
        return colours

    def write_beside(self, raster: Path) -> None:
        """Write the names to GDAL's sidecar, from which GIS programs read them.

        A GeoTIFF has no place for them.
        """
        root = Element("PAMDataset")
        named = dict(zip(self.codes, (re.sub(r"[\0-\x1f]", " ", n) for n in self.names)))
        band = SubElement(root, "PAMRasterBand", band="1")
        categories = SubElement(band, "CategoryNames")
        for code in range(max(self.codes) + 1):
            SubElement(categories, "Category").text = named.get(code, "")
        table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
        # Each column's name, with GDAL's codes for its type and its use.
        fields = ("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)
        for k, field in enumerate(fields):
            definition = SubElement(table, "FieldDefn", index=str(k))
            for tag, text in zip(("Name", "Type", "Usage"), field):
                SubElement(definition, tag).text = str(text)
        for k, (code, colour) in enumerate(zip(self.codes, self.colours)):
            row = SubElement(table, "Row", index=str(k))
            for cell in (code, named[code], *colour):
                SubElement(row, "F").text = str(cell)
        ElementTree(root).write(raster.with_name(f"{raster.name}.aux.xml"), "utf-8")
