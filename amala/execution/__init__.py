"""Blocks of work and the tasks over them: in memory, on disk or on Dask. It knows no image, model or option."""
