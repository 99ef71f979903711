"""Files that releases wrote. They stay as they are: later releases must go on reading them."""

import json
import tarfile
from pathlib import Path

import pymc_regen as rg

DATA = Path(__file__).parent
FORMAT1, FORMAT2 = DATA / "format1", DATA / "format2"
GRID = {"scale": [0.8, 1.0, 1.4, 2.0]}


def unpack(name, directory, folder=FORMAT1):
    """The file or folder ``name``, byte for byte as it was written, now in ``directory``."""
    with tarfile.open(folder / f"{name}.tar.xz") as archive:
        archive.extractall(directory, filter="data")
    return directory / name


def released_numbers(name, folder=FORMAT1):
    """What the release that wrote a file computed from it."""
    return json.loads((folder / f"{name}.json").read_text("utf-8"))


def sample_toy(model, checkpoint):
    """The call behind ``format1.nc`` and ``format1_checkpoint``."""
    options = {"tours": 120, "tune": 150, "pilots": 1, "cores": 1, "random_seed": 1}
    return rg.sample(model=model, checkpoint=checkpoint, quiet=True, **options)


def sample_unfinished(model, checkpoint):
    """The call behind the unfinished checkpoints."""
    options = {"tune": 300, "chains": 2, "pilots": 2, "cores": 1, "random_seed": 1}
    return rg.sample(800, model=model, checkpoint=checkpoint, quiet=True, **options)
