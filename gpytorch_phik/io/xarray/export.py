"""A prediction as an xarray Dataset."""

from typing import Any

import numpy as np
import torch

from ..._extras import require
from ...domains import Domain, Grid
from ...labels import Labels
from ...labels.dates import from_days, unpack
from ...labels.dimensions import UNNAMED
from ..estimate import Estimate

_RESERVED = ("q", "quantile", "threshold", "exceedance")  # for the `layers`


def to_xarray(estimate: Estimate) -> Any:
    """A Dataset of "mean" and "stddev", or for a stack of "<name>_mean" and "<name>_stddev"."""
    if estimate.layout.names:
        return _stack(estimate)
    dataset = _one_variable(estimate)
    return _with_rows(dataset, _row_coordinates(estimate, dataset), "point", "point")


def _one_variable(estimate: Estimate) -> Any:
    xarray = require("xarray", "xarray")
    layout, x = estimate.layout, estimate.x
    labels = layout.labels
    dims: tuple[str, ...]
    coords: dict[str, Any]
    if x is None and not layout.has_nodes:
        dims, coords = (), {}
    elif x is None:
        dims, coords = _field_coordinates(layout.variables[0].nodal, labels)
    else:
        dims, coords = ("point",), _point_coordinates(_host(x), labels)
    shape = estimate.mean.shape[: estimate.mean.ndim - len(dims)]
    batch, batch_coords = _batch_coordinates(shape, estimate.batch, {*dims, *coords})
    for name, (coord_dims, values, attrs) in coords.items():
        if values.ndim > len(coord_dims):  # The positions have a batch.
            shape = estimate.mean.shape[-values.ndim :]
            coords[name] = (
                (*batch, *coord_dims)[-values.ndim :],
                np.broadcast_to(values, shape),
                attrs,
            )
    coords |= batch_coords
    mean, stddev = _attributes(labels)
    variables = {
        "mean": ((*batch, *dims), _host(estimate.mean), mean),
        "stddev": ((*batch, *dims), _host(estimate.stddev), stddev),
    }
    named = {} if labels is None or labels.name is None else {"variable": labels.name}
    dataset = xarray.Dataset(variables, coords, named)
    for name in coords:
        # Times are encoded anew and longitudes may be wrapped, so a valid range would mask them.
        attrs = dataset[name].attrs
        dataset[name].attrs = {k: v for k, v in attrs.items() if not k.startswith("valid_")}
        if dataset[name].dtype.kind == "f":
            dataset[name].encoding["_FillValue"] = None  # CF allows none on a coordinate.
    return dataset


def layers(estimate: Estimate, name: str, dim: str, fields: dict[float, Any]) -> dict[str, Any]:
    """Quantiles or the like, labelled as the mean is: one DataArray for each variable.

    `fields` maps each level to values of the mean's shape. The levels lie along `dim`.
    """
    xarray, arrays = require("xarray", "xarray"), {}
    datasets = [to_xarray(estimate._replace(mean=field, normal=None)) for field in fields.values()]
    for key in (key for key in datasets[0].data_vars if key.endswith("mean")):
        array = xarray.concat([dataset[key] for dataset in datasets], dim).assign_coords(
            {dim: list(fields)}
        )
        attrs = {k: v for k, v in array.attrs.items() if k in ("units", "grid_mapping")}
        array.attrs = attrs | ({"units": "1"} if name == "exceedance" else {})
        arrays[key.removesuffix("mean") + name] = array
    return arrays


def _host(values: Any) -> Any:
    if torch.is_tensor(values):
        return values.detach().cpu().contiguous().numpy().copy()
    return values.rechunk(values.chunksize)  # Zarr needs chunks of one size.


def _batch_coordinates(
    shape: tuple[int, ...], labels: Labels, taken: set[str]
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The dimensions and coordinates of the batch, of which the readings' dimensions come last.

    A name that is `taken` by the field gets the prefix "batch_".
    """
    names = {n: f"batch_{n}" if n in taken else n for n in (*labels.dims, *labels.coords)}
    plain = ["batch"] if len(shape) == 1 else [f"batch_{j}" for j in range(len(shape))]
    dims = (*plain[: len(shape) - len(labels.dims)], *(names[dim] for dim in labels.dims))
    sizes = dict(zip(dims, shape, strict=True))
    coords = {}
    for name, c in labels.coords.items():
        coord_dims = tuple(names[dim] for dim in c.dims)
        if c.values.shape == tuple(sizes[dim] for dim in coord_dims):  # Otherwise it was broadcast.
            coords[names[name]] = (coord_dims, unpack(c.values, c.kind), c.attrs)
    return dims, coords


def _attributes(labels: Labels | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes of the mean and of the standard deviation."""
    if labels is None:
        return {}, {}
    mean = {**({"long_name": labels.name} if labels.name else {}), **labels.attrs}
    stddev = dict(mean)
    if "long_name" in mean:
        stddev["long_name"] = f"standard deviation of {mean['long_name']}"
    if "standard_name" in mean:  # CF's modifier for an uncertainty
        stddev["standard_name"] = f"{str(mean['standard_name']).split(' ')[0]} standard_error"
    return mean, stddev


def _field_coordinates(domain: Domain, labels: Labels | None) -> tuple[tuple, dict[str, Any]]:
    if labels is not None and labels.dims:
        coords = labels.coords.items()
        return labels.dims, {n: (c.dims, unpack(c.values, c.kind), c.attrs) for n, c in coords}
    names = _columns(domain.dim, labels)
    if isinstance(domain, Grid):
        axes = zip(names, domain.axes, strict=True)
        return names, {name: ((name,), _host(axis), {}) for name, axis in axes}
    dims = ("node",) if len(domain.shape) == 1 else ("i", "j")
    nodes = _host(domain.nodes()).T.reshape(-1, *domain.shape)
    return dims, {name: (dims, column, {}) for name, column in zip(names, nodes, strict=True)}


def _columns(count: int, labels: Labels | None) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count)) if labels is None else tuple(labels.columns)


def _point_coordinates(x: np.ndarray, labels: Labels | None) -> dict[str, Any]:
    known = {} if labels is None else labels.coords
    coords: dict[str, Any]
    coords = {n: ((), unpack(c.values, c.kind), c.attrs) for n, c in known.items() if not c.dims}
    for j, name in enumerate(_columns(x.shape[-1], labels)):
        values, coordinate = x[..., j], known.get(name)
        if coordinate is not None and coordinate.kind:
            values = from_days(values, coordinate.kind)
        coords[name] = (("point",), values, {} if coordinate is None else coordinate.attrs)
    for name, values in ({} if labels is None else labels.placed(x)).items():
        kind, attrs = known[name].kind, known[name].attrs
        coords[name] = (("point",), from_days(values, kind) if kind else values, attrs)
    return coords


def _row_coordinates(estimate: Estimate, dataset: Any) -> dict[str, np.ndarray]:
    """The table's index and its columns of ids, except those that `dataset` has as positions."""
    rows = estimate.rows
    if rows is None or estimate.x is None:
        return {}
    index, named = rows.dims[0], {}
    for name, c in rows.coords.items():
        if name == index and (name.startswith(UNNAMED) or name == "point"):
            name = "index" if "station" in rows.coords else "station"
        elif name != index and (c.values.dtype.kind == "f" or name.startswith(UNNAMED)):
            continue
        if name not in dataset.coords or "point" not in dataset[name].dims:
            named[name] = unpack(c.values, c.kind)
    return named


def _with_rows(dataset: Any, named: dict[str, np.ndarray], dim: str, prefix: str) -> Any:
    """`dataset` with further coordinates along `dim`. A name that is taken gets the `prefix`."""
    for name, values in named.items():
        known = dataset.variables.get(name)
        if known is not None and known.dims == (dim,) and np.array_equal(known.values, values):
            continue
        while name in (*dataset.variables, *dataset.dims, *_RESERVED):
            name = f"{prefix}_{name}"
        dataset = dataset.assign_coords({name: (dim, values)})
    return dataset


def _stack(estimate: Estimate) -> Any:
    """The variables side by side. A coordinate that they disagree on takes the variable's name."""
    xarray = require("xarray", "xarray")
    x = estimate.x
    if x is not None and x.dim() > 2:
        raise ValueError(
            "A stack's prediction can be labelled only if the positions have no batch. Predict "
            "one set of positions at a time."
        )
    merged, rows = xarray.Dataset(), []
    for name in estimate.layout.names:
        variable_estimate = estimate.part(name)
        part = _one_variable(variable_estimate)
        named = _row_coordinates(variable_estimate, part)
        named.pop("variable", None)
        if x is not None and not part.sizes["point"]:
            continue
        clash = {d for d, n in part.sizes.items() if merged.sizes.get(d, n) != n}
        clash |= {d for d in part.dims if d in merged.dims and (d in merged) != (d in part)}
        clash |= {d for d in part.dims if d in merged and d not in merged.dims}
        for key, coordinate in part.coords.variables.items():
            taken = key in merged.dims and key not in part.dims
            if taken or (key in merged and not coordinate.equals(merged[key].variable)):
                clash |= {key, *coordinate.dims}
        clash |= {key for key in part.coords if clash & set(part[key].dims)}
        part = part.rename({key: f"{name}_{key}" for key in [*clash, "mean", "stddev"]})
        for variable in part.data_vars.values():
            if variable.attrs.get("grid_mapping") in clash:
                variable.attrs["grid_mapping"] = f"{name}_{variable.attrs['grid_mapping']}"
        merged.update(part)
        rows.append((named, f"{name}_point" if "point" in clash else "point", name))
    for named, dim, name in rows:  # These come last, so that they rename no dimension.
        merged = _with_rows(merged, named, dim, name)
    return merged
