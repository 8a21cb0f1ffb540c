"""Posterior draws in ArviZ's container: `InferenceData` before ArviZ 1, and `DataTree` since."""

from typing import Any

import pandas as pd

from design_based.inputs.table import Array


def inference_data(
    variables: dict[str, Array],
    *,
    log_likelihood: Array,
    replicates: Array,
    observed: Array,
    areas: pd.Index,
    sampled: Array,
    terms: pd.Index,
    chains: int,
) -> Any:
    """Arrays with a row for each draw. The observations cover the `sampled` areas only."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_arviz needs ArviZ. Install eblup with its extra 'bayes', or: pip install arviz"
        ) from error

    if isinstance(areas[0], tuple):
        areas = pd.Index([" / ".join(map(str, parts)) for parts in areas])
    labels, count = pd.Index(areas.tolist()).to_numpy(), len(replicates) // chains
    by_draw = {"chain": range(chains), "draw": range(count)}

    def group(arrays: dict[str, Array], **coords: Any) -> Any:
        dims = {"theta": ("area",), "y": ("area",), "beta": ("term",)}
        data = {
            name: ((*by_draw, *dims.get(name, ())), v.reshape(chains, count, *v.shape[1:]))
            for name, v in arrays.items()
        }
        return xarray.Dataset(data, by_draw | coords, {"inference_library": "eblup"})

    groups = {
        "posterior": group(variables, area=labels, term=terms.tolist()),
        "log_likelihood": group({"y": log_likelihood}, area=labels[sampled]),
        "posterior_predictive": group({"y": replicates}, area=labels[sampled]),
        "observed_data": xarray.Dataset({"y": ("area", observed)}, {"area": labels[sampled]}),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
