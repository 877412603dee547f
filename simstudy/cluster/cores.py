"""How many cores this process may use. Dask is imported only on asking."""


def usable_cores() -> int:
    """Within any limit of a container or a batch job."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)
