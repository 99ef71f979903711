"""A Dask cluster of two processes that listens on loopback only."""

from contextlib import contextmanager
from tempfile import TemporaryDirectory

from distributed import Client, LocalCluster


@contextmanager
def local_client(threads_per_worker):
    with (
        TemporaryDirectory() as directory,
        LocalCluster(
            n_workers=2,
            threads_per_worker=threads_per_worker,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard, the scheduler serves a health page.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=directory,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
