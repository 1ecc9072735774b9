"""A command's help, with examples, and with its options in groups: the most used first."""

import click

# The options that several commands share, by their names. Whatever else a command has comes before these.
_GROUPS = {
    "Bands and nodata": "bands band_names nodata nodata_when value_scale value_offset normalize",
    "Masks and area": "mask mask_values mask_bits mask_band window bounds",
    "Several files": "mosaic overlap to_crs each",
    "Output": "more preview outline simplify texture ndvi overwrite",
    "Speed and large scenes": "device threads tile_size workers scheduler work_dir",
    "Messages": "quiet as_json progress help",
}
_MOST_USED = {
    "segment": "scale min_area examples mask outline preview overwrite",
    "extract": "examples counter_examples threshold outline preview overwrite",
    "classify": "samples class_column model_file save_model scale mask preview overwrite",
    "attributes": "stats coverage prefix overwrite",
}
_EXAMPLES = {
    "segment": ["scene.tif objects.gpkg --preview objects.png", "scene.tif fields.gpkg --scale 2000 --outline smooth"],
    "extract": ["scene.tif roofs.gpkg --examples drawn.gpkg --outline square"],
    "classify": ["scene.tif map.tif --samples samples.gpkg"],
    "attributes": ["objects.gpkg scene.tif table.csv --stats median,p90"],
    "explore": ["scene.tif page.html"],
    "evaluate": ["objects.gpkg --image scene.tif --reference drawn.gpkg"],
    "compare": ["scene.tif --methods auto,multiresolution"],
    "edges": ["scene.tif edges.tif"],
}


class GroupedHelp(click.Command):
    """A command whose help has examples, and groups of options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the examples, and then each group that has an option."""
        name = str(self.name)
        with formatter.section("Example"):
            for words in _EXAMPLES[name]:
                formatter.write(f"  gpuseg {name} {words}\n")
        options = {"help" if "--help" in own.opts else own.name: own for own in self.get_params(ctx)}
        rows = {
            str(key): row
            for key, own in options.items()
            if isinstance(own, click.Option) and (row := own.get_help_record(ctx))
        }
        shared = " ".join(_GROUPS.values()).split()
        groups = {
            "Most used": _MOST_USED.get(name, "").split(),
            "Other options" if name in _MOST_USED else "Options": [key for key in rows if key not in shared],
        }
        for title, keys in (groups | {title: keys.split() for title, keys in _GROUPS.items()}).items():
            if own_rows := [rows.pop(key) for key in keys if key in rows]:
                with formatter.section(title):
                    formatter.write_dl(own_rows, col_max=20)
