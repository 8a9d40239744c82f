"""Access to the groups of a trace."""

import xarray as xr


def get_group(idata: xr.DataTree, name: str) -> xr.Dataset:
    """Return the group `name` as a Dataset, which is empty if the trace has no such group."""
    if not isinstance(idata, xr.DataTree):
        raise TypeError(
            f"idata must be what pm.sample or az.from_netcdf returns, not {type(idata).__name__}."
        )
    return idata[name].to_dataset() if name in idata.children else xr.Dataset()
