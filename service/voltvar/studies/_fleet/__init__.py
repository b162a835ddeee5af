"""One job for each feeder, on a Dask cluster whose workers share no disk with the client."""
