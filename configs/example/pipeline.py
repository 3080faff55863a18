"""Play the experiment's pipeline: filter every sky that `ebleak refine` lists in next.json.

Run it as `python pipeline.py passes`. For real data, write your own `observe`.
"""

import json
import sys
from pathlib import Path

import ebleak

# These filters made the maps. The manifest does not name them, so the analysis never reads them.
FILTERS = ebleak.read_obsmat(Path(__file__).with_name("pipeline_filters.npz"))


def observe(sky: Path, seen: Path) -> None:
    """Scan a sky with no noise, filter it as the data were filtered, and write its map."""
    qu = FILTERS.observe(ebleak.read_map(sky).qu)
    ebleak.write_map(seen, ebleak.SkyMap(qu, coord="C"), overwrite=True)


folder = Path(sys.argv[1])
entries = json.loads((folder / "next.json").read_text())
for entry in entries:
    # A real pipeline chooses its data by entry["band"], entry["split"] and any entry["null"].
    observe(folder / entry["sky"], folder / entry["seen"])
print(f"filtered {len(entries)} skies")
