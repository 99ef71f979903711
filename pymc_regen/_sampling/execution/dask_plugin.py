"""Deliver a parcel to each worker of a Dask cluster, including those that join later."""

from distributed import Worker, WorkerPlugin

from pymc_regen._sampling.execution import parcels


class Delivery(WorkerPlugin):
    def __init__(self, parcel: parcels.Parcel) -> None:
        self.name = parcel.token
        self._pickled = parcel.pickled

    def setup(self, worker: Worker) -> None:
        parcels.delivered[self.name] = self._pickled

    def teardown(self, worker: Worker) -> None:
        parcels.release(self.name)
