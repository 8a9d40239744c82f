"""The table of `compare`, as an attribute of a fit's posterior."""

import json

import pandas as pd
import xarray as xr

from pymc_spleaf._base.groups import get_group

AS_FITTED = "as fitted"
COMPARISON_ATTRIBUTE = "comparison"  # the attribute that holds the table


def read_comparison(idata: xr.DataTree) -> pd.DataFrame | None:
    """Return the table that `compare(fit)` stored in `idata`, or None."""
    text = get_group(idata, "posterior").attrs.get(COMPARISON_ATTRIBUTE)
    return pd.DataFrame(json.loads(text)).set_index("model") if text else None
