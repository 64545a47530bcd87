"""Work on an executor: a Dask `Client`, or any `concurrent.futures.Executor`."""
