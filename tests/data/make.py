"""Write the trace and the checkpoint that stand for the stored format.

    python -m tests.data.make

Once a format is released, its files stay as they are: later releases must go on reading them.
"""

import shutil
from pathlib import Path

import pymc_regen as rg
from tests.sampling.toy import toy_model

TRACE = Path(__file__).with_name("format1.nc")
CHECKPOINT = Path(__file__).with_name("format1_checkpoint")


def sample(model, checkpoint):
    options = {"tours": 120, "tune": 150, "pilots": 1, "cores": 1, "random_seed": 1}
    return rg.sample(model=model, checkpoint=checkpoint, quiet=True, **options)


if __name__ == "__main__":
    shutil.rmtree(CHECKPOINT, ignore_errors=True)
    sample(toy_model(), CHECKPOINT).to_netcdf(TRACE)
