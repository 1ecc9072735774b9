"""Compare labels between platforms. It needs only a plain install of gpuseg.

`labels.py run FOLDER [SCENE]` runs the demo in a new folder, and then every method, and stores their labels there.
Given the SCENE of another run, the methods work on that. `labels.py compare FOLDER...` compares such folders.
"""

import json
import platform
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np

SIDE = 192
LIBRARIES = "numpy", "numba", "scipy", "pandas", "rasterio", "shapely", "scikit-learn"


def run(folder, scene=None):
    """Store the labels of the demo, of every method, and of the default method in tiles."""
    import gpuseg
    from gpuseg import methods

    warnings.simplefilter("error", gpuseg.GpusegWarning)  # such as that of a compiler that fails
    subprocess.run([sys.executable, "-m", "gpuseg", "demo", folder, "--size", str(SIDE), "--quiet"], check=True)
    scene = scene or Path(folder, "synthetic.tif")
    y, x = np.indices((SIDE, SIDE))
    samples = np.where((y % 16 == 8) & (x % 16 == 8), 1 + x * 2 // SIDE, 0)
    labels = {"the demo": gpuseg.attributes(Path(folder, "objects.gpkg"), scene)["pixels"].to_numpy()}
    labels["auto in tiles"] = gpuseg.segment(scene, tile_size=SIDE // 2).labels
    for method in methods.MODULES:
        own = {"samples": samples} if method == "self-adaptive" else {}
        labels[method] = gpuseg.segment(scene, method, **own).labels
    np.savez_compressed(Path(folder, "labels.npz"), **labels)
    about = {"system": f"{platform.system()} {platform.machine()}", "Python": platform.python_version()}
    Path(folder, "about.json").write_text(json.dumps(about | {name: version(name) for name in LIBRARIES}))


def compare(*folders):
    """Print how each folder compares with the first, and fail if any labels differ."""
    abouts = [json.loads(Path(folder, "about.json").read_text()) for folder in folders]
    results = [np.load(Path(folder, "labels.npz")) for folder in folders]
    has_failed = len(folders) < 2
    for folder, about, labels in zip(folders, abouts, results):
        differing = [name for name in results[0] if not np.array_equal(labels.get(name), results[0][name])]
        has_failed |= bool(differing)
        print(f"{Path(folder).name}: " + ", ".join(f"{name} {value}" for name, value in about.items()))
        print(f"  differs in {', '.join(differing)}" if differing else f"  all {len(labels)} results are equal")
    sys.exit(has_failed)


if __name__ == "__main__":
    {"run": run, "compare": compare}[sys.argv[1]](*sys.argv[2:])
