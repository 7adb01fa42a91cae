"""Fields in the forms in which models write them."""

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gpytorch_phik import Ensemble, OutOfDomainError, PhIKGP, PhIKWarning
from gpytorch_phik.ensemble import source_of
from unfitted import unfitted_hybrid

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
LAT, LON = np.meshgrid(np.arange(30.0, 35), np.arange(10.0, 16), indexing="ij")
LAT, LON = LAT + 0.1 * (LON - 10), LON + 0.2 * (LAT - 30)
PLANE = 2 * LAT - LON
SITE = pd.DataFrame({"lat": [32.3], "lon": [12.9]})
AT_SITE = 2 * 32.3 - 12.9


def runs(array):
    """Three members whose mean is `array`."""
    return array + xr.DataArray([-1.0, 0, 1], dims="member")


def only(dataset, **options):
    (ensemble,) = Ensemble.from_xarray(dataset, **options).variables.values()
    return ensemble


def reloaded(ensemble, folder):
    ensemble.save(folder / "ensemble.phik")
    return Ensemble.load(folder / "ensemble.phik")


@pytest.mark.parametrize("dims", [("latitude", "longitude"), ("j", "i")])
@pytest.mark.parametrize("concatenated", [False, True])
def test_tables_use_coordinates_held_as_data_and_arrays_stay_indices(dims, concatenated, tmp_path):
    lat, lon = np.arange(80.0, -81, -20), np.arange(0.0, 360, 30)
    values = xr.DataArray(np.random.default_rng(0).normal(size=(9, 12)), dims=dims)
    dataset = xr.Dataset({"t": runs(values), "lat": (dims[0], lat), "lon": (dims[1], lon, EAST)})
    if concatenated:
        dataset = xr.concat([dataset.isel(member=m) for m in range(3)], "member", data_vars="all")
    table = pd.DataFrame({"Latitude": [10.0, -35, 0], "Longitude": [151.0, -10, 60]})
    reference = runs(values).assign_coords({dims[0]: lat, dims[1]: (dims[1], lon, EAST)})
    expected = Ensemble.from_xarray(reference).mean(table.to_numpy())
    for ensemble in (only(dataset), reloaded(only(dataset), tmp_path)):
        assert_allclose(ensemble.mean(table), expected)
        assert_allclose(ensemble.mean([[2, 5], [0.5, 0]]), [values[2, 5], values[:2, 0].mean()])
    with pytest.raises(OutOfDomainError, match="By lat: "):
        ensemble.mean(table.assign(Latitude=85))
    with pytest.raises(OutOfDomainError, match=r"\[0, 8\] x \[0, 11\]"):
        ensemble.mean([[2, 150]])
    placed = source_of(ensemble).layout.labels.placed(
        PhIKGP(table, expected, ensemble).train_inputs[0].numpy()
    )
    assert_allclose([placed["lat"], placed["lon"] % 360], [[10, -35, 0], [151, 350, 60]], atol=1e-9)


def test_longitudes_held_as_data_leave_distances_and_clamping_in_indices():
    rng = np.random.default_rng(0)
    bare = xr.Dataset({"t": (("member", "j", "i"), rng.normal(size=(6, 5, 12)))})
    placed = bare.assign(lat=("j", np.arange(5.0)), lon=("i", np.arange(0.0, 360, 30)))
    x, y = rng.uniform(0, [4, 11], (8, 2)), rng.normal(size=8)
    old, new = (unfitted_hybrid(x, y, only(each, clamp=True), noise=0.1) for each in (bare, placed))
    new.load_state_dict(old.state_dict())
    at = [[1, 0.2], [3, 10.9], [2, -0.5], [2, 14]]
    assert_allclose(new.predict(at).mean, old.predict(at).mean)
    assert_allclose(new.predict(at).stddev, old.predict(at).stddev)


def test_a_curvilinear_grid_and_its_depths_may_be_data_variables():
    depth = np.array([0.0, 10, 50])
    values = xr.DataArray(PLANE + depth[:, None, None], dims=("k", "eta", "xi"))
    dataset = xr.Dataset({"t": runs(values), "deptht": ("k", depth, {"units": "m"})})
    dataset = dataset.assign(lat_u=(("eta", "xi"), LAT), lon_u=(("eta", "xi"), LON))
    stack = Ensemble.from_xarray(dataset)
    assert_allclose(stack.mean(SITE.assign(Depth=20)), AT_SITE + 20)
    assert_allclose(stack.mean(SITE.assign(k=1)), AT_SITE + 10)
    assert_allclose(stack.mean(pd.DataFrame({"k": [2], "eta": 1, "xi": 3})), values[2, 1, 3])
    assert_allclose(stack.mean([[2, 1, 3, 0]]), values[2, 1, 3])


def test_metres_held_as_data_serve_a_table_that_names_the_dimensions():
    values = xr.DataArray(PLANE + np.array([0, 10])[:, None, None], dims=("depth", "y", "x"))
    places = {"yc": (("y", "x"), LAT), "xc": (("y", "x"), LON), "zt": ("depth", [0.0, 10])}
    ensemble = only(xr.Dataset({"t": runs(values), **places}))
    assert_allclose(ensemble.mean(pd.DataFrame({"x": [12.9], "y": 32.3, "depth": 1})), AT_SITE + 1)


def test_a_rotated_grid_does_not_take_true_positions_for_its_own():
    axes = {"rlat": np.arange(30.0, 35), "rlon": np.arange(10.0, 16)}
    array = runs(xr.DataArray(PLANE, axes))
    with pytest.raises(ValueError, match="no column 'rlat'"):
        Ensemble.from_xarray(array).mean(SITE)
    ensemble = only(xr.Dataset({"t": array, "lat": (list(axes), LAT), "lon": (list(axes), LON)}))
    assert_allclose(ensemble.mean(SITE), AT_SITE)
    assert_allclose(ensemble.mean(pd.DataFrame({"rlat": [31], "rlon": 12})), PLANE[1, 2])


def test_a_physical_name_for_an_index_does_not_pass_silently():
    def read(dim):
        array = runs(xr.DataArray(5.0 * np.arange(9), dims=dim))
        return Ensemble.from_xarray(array).mean(pd.DataFrame({dim: [2]}))

    for dim in ("depth", "x", "Height", "lat"):
        with pytest.raises(ValueError, match=f"{dim!r} has no coordinate"):
            read(dim)
    assert read("k") == 10


@pytest.mark.parametrize("decode", [True, False])
def test_wrf_output_has_dates_and_one_grid_for_all_times(decode, tmp_path):
    dims, hours = ("Time", "south_north", "west_east"), np.arange(3.0)[:, None, None]
    values = runs(xr.DataArray(PLANE + hours, dims=dims)).assign_attrs(coordinates="XLONG XLAT")
    stamps = np.array([f"2024-02-02_{hour:02}:00:00" for hour in (0, 6, 12)], "S19")
    grid = {"XLAT": (dims, LAT + 0 * hours, NORTH), "XLONG": (dims, LON + 0 * hours, EAST)}
    xr.Dataset({"T2": values, "Times": ("Time", stamps), **grid}).to_netcdf(tmp_path / "wrf.nc")
    dataset = xr.load_dataset(tmp_path / "wrf.nc", decode_cf=decode)
    for time in ("2024-02-02_09:00:00", "2024-02-02 04:00 GMT-5"):
        assert_allclose(only(dataset).mean(SITE.assign(Time=time)), AT_SITE + 1.5)
    if decode:
        assert_allclose(Ensemble.from_xarray(dataset.T2).mean([[2, 32.3, 12.9]]), AT_SITE + 2)
        dataset["XLAT"] = dataset.XLAT + hours
        with pytest.raises(ValueError, match="moving grid"):
            only(dataset)


def test_the_coordinates_attribute_picks_the_pair_of_a_staggered_grid(tmp_path):
    dims = ("nlat", "nlon")
    dataset = xr.Dataset({"TLAT": (dims, LAT, NORTH), "TLONG": (dims, LON, EAST)})
    dataset = dataset.assign(ULAT=(dims, LAT + 0.5, NORTH), ULONG=(dims, LON + 0.5, EAST))
    for name, shift in (("T", 0), ("U", 0.5)):
        dataset[name] = runs(xr.DataArray(PLANE + shift, dims=dims))
        dataset[name].attrs["coordinates"] = f"{name}LONG {name}LAT"
    dataset.to_netcdf(tmp_path / "pop.nc")
    loaded = xr.load_dataset(tmp_path / "pop.nc")
    table = pd.concat([SITE.assign(variable=name) for name in "TU"])
    for given in (dataset, loaded):
        assert_allclose(Ensemble.from_xarray(given).mean(table), [AT_SITE] * 2)
    assert_allclose(Ensemble.from_xarray(loaded.U).mean([32.3, 12.9]), AT_SITE)
    with pytest.raises(ValueError, match="several pairs"):
        Ensemble.from_xarray(loaded.U.drop_encoding())


@pytest.mark.parametrize("mark", [np.nan, 1e30, -999.0])
def test_nodes_without_coordinates_are_masked(mark, tmp_path):
    land = np.zeros(LAT.shape, bool)
    land[:2, :2] = True
    coords = {n: (("j", "i"), np.where(land, mark, a)) for n, a in (("lat", LAT), ("lon", LON))}
    array = runs(xr.DataArray(np.where(land, 0, PLANE), coords, ("j", "i")))
    ensemble = reloaded(Ensemble.from_xarray(array), tmp_path)
    assert np.array_equal(ensemble.mask, land)
    for other in (ensemble, Ensemble.from_xarray(array.chunk())):
        assert_allclose(other.mean(SITE), AT_SITE)
        with pytest.raises(OutOfDomainError):
            other.mean([30.5, 10.6])


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4"])
def test_gaps_are_those_that_netcdf4_masks(dtype, tmp_path):
    packed = {"scale_factor": np.float32(0.25), "add_offset": np.float32(100)}
    cases = {
        "plain": {},
        "packed": packed,
        "marked": {**packed, "missing_value": np.array(7, dtype)},
        "filled": {"_FillValue": 7},
        **({"unsigned": {**packed, "_Unsigned": "true"}} if dtype in ("i1", "i2") else {}),
    }
    with netCDF4.Dataset(tmp_path / "gaps.nc", "w") as file:
        file.createDimension("member", 2), file.createDimension("k", 3)
        for name, attrs in cases.items():
            fill = attrs.pop("_FillValue", None)
            variable = file.createVariable(name, dtype, ("member", "k"), fill_value=fill)
            variable.setncatts(attrs), variable.set_auto_maskandscale(False)
            variable[:, :2] = [[1, 7], [3, 7]]
    with netCDF4.Dataset(tmp_path / "gaps.nc") as file:
        expected = {name: file[name][:].astype(float).mean(0).filled(np.nan) for name in cases}
    for decode in (True, False):
        for name, array in xr.load_dataset(tmp_path / "gaps.nc", mask_and_scale=decode).items():
            assert_allclose(Ensemble.from_xarray(array).mean(), expected[name], err_msg=name)
            if name == "packed" or dtype == "i2":
                lazy = PhIKGP(None, None, Ensemble.from_xarray(array.chunk()), noise=1).predict()
                assert_allclose(lazy.mean.compute(), expected[name], err_msg=name)


def test_bytes_from_no_file_have_no_default_fill():
    array = xr.DataArray(np.uint8([[1, 255], [3, 255]]), dims=("member", "k"))
    assert Ensemble.from_xarray(array).mean().tolist() == [2, 255]


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize(
    "attrs, outside",
    [
        ({"valid_range": np.int16([0, 1200])}, False),
        ({"valid_range": np.float32([270, 290])}, False),
        ({"valid_max": np.int16(1200)}, False),
        ({"valid_range": np.int16([0, 1199])}, True),
        ({"valid_min": np.int16(1001)}, True),
    ],
)
def test_values_outside_the_valid_range_are_refused(attrs, outside, decode):
    attrs = {**attrs, "scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
    dataset = xr.Dataset({"t": (("member", "k"), np.int16([[1000, 1100], [1100, 1200]]), attrs)})
    array = (xr.decode_cf(dataset) if decode else dataset).t
    for given in (array, array.chunk()):
        if outside:
            with pytest.raises(ValueError, match=r"valid range.*accept='invalid'"):
                Ensemble.from_xarray(given).mean([0.5])
        ensemble = Ensemble.from_xarray(given, accept=["invalid"] * outside)
        assert_allclose(ensemble.mean([0.5]), 284.15, rtol=1e-6)


def smooth(lat, lon):
    return np.cos(np.radians(lat)) * np.sin(np.radians(lon)) + np.sin(np.radians(lat))


@pytest.mark.parametrize(
    "names, attrs, attach",
    [
        (("lat", "lon"), {}, True),
        (("clat", "clon"), {"units": "radian"}, True),
        (("latCell", "lonCell"), {}, False),
    ],
)
def test_unstructured_cells_are_interpolated_on_the_sphere(names, attrs, attach, tmp_path):
    k = np.arange(2000)
    lat, lon = np.degrees(np.arcsin((k + 0.5) / 1000 - 1)), k * 137.50776 % 360
    unit = 1 if names[0] == "lat" else np.pi / 180
    depth = xr.DataArray([0.0, 10.0], {"depth": [0.0, 10.0]})
    values = xr.DataArray(smooth(lat, lon), dims="cell") + depth
    places = {n: ("cell", a * unit, attrs) for n, a in zip(names, (lat, lon), strict=True)}
    dataset = xr.Dataset({"t": runs(values), **places}).set_coords(names if attach else [])
    ensemble = reloaded(only(dataset), tmp_path)
    table = pd.DataFrame({"lat": [90, -89.5, 3, 40], "lon": [0, 77, 180, -0.1], "depth": 4})
    expected = smooth(table.lat, table.lon) + 4
    assert_allclose(ensemble.mean(table), expected, atol=3e-3)
    assert_allclose(ensemble.mean(table.to_numpy()), expected, atol=3e-3)
    if names[0] != "lat":  # a table may also name the cells
        cells = pd.DataFrame({"cell": [7, 7], "depth": [0, 5]})
        assert_allclose(ensemble.mean(cells), [values[7, 0], values[7].mean()])
        stack = Ensemble.from_xarray(dataset)
        assert_allclose(stack.mean(cells.assign(depth=10, variable="t")), values[[7, 7], 1])
        with pytest.raises(ValueError, match="must be whole"):
            ensemble.mean(cells + 0.5)
        with pytest.raises(ValueError, match=r"must have shape \(..., n, 3\)"):
            ensemble.mean([[7, 5.0]])


# Two squares and a triangle in an L, whose notch is land.
X, Y = np.array([[0, 1, 2, 0, 1, 2, 0.0], [0, 0, 0, 1, 1, 1, 2]])
FACES = np.array([[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 6, -1]])


@pytest.mark.parametrize("geographic", [True, False])
@pytest.mark.parametrize(
    "start, fill, transposed, decode", [(0, -1, False, True), (1, 999, True, False)]
)
def test_ugrid_faces_bound_node_and_face_data(
    geographic, start, fill, transposed, decode, tmp_path
):
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y"}
    table = xr.Variable(("face", "corner"), np.where(FACES < 0, fill, FACES + start).astype("i4"))
    table.attrs = {"start_index": start, "_FillValue": np.int32(fill)}
    west = 179 if geographic else 5e5
    variables = {
        "mesh": ((), 0, {**topology, "face_node_connectivity": "corners"}),
        "corners": table.T if transposed else table,
        "node_x": ("node", (X + west + 180) % 360 - 180, EAST)
        if geographic
        else ("node", X + west),
        "node_y": ("node", Y, NORTH if geographic else {}),
        "level": runs(xr.DataArray(X + 2 * Y, dims="node")),
        "flow": runs(xr.DataArray([[1.0, 2, 3], [3, 4, 5]], {"z": [0, 2]}, ("z", "face"))),
    }
    variables["flow"].attrs = {"mesh": "mesh", "location": "face"}
    xr.Dataset(variables).to_netcdf(tmp_path / "mesh.nc")
    stack = Ensemble.from_xarray(xr.load_dataset(tmp_path / "mesh.nc", decode_cf=decode))
    stack = reloaded(stack, tmp_path)
    east, north = ("lon", "lat") if geographic else ("x", "y")
    sites = pd.DataFrame({east: np.add(west, [1.5, 0.2]), north: [0.5, 1.3], "z": 1})
    assert_allclose(stack.mean(sites.assign(variable="level")), [2.5, 2.8], atol=1e-3)
    assert_allclose(stack.mean(sites.assign(variable="flow")), [3, 4])
    for variable in stack.variables:
        with pytest.raises(OutOfDomainError):
            stack.mean(pd.DataFrame({east: [west + 1.2], north: 1.2, "z": 1, "variable": variable}))
    assert PhIKGP(None, None, stack).predict().to_xarray().flow_mean.dims == ("z", "face")


def test_a_published_ugrid_file_covers_the_globe():
    dataset = xr.load_dataset(f"{iris_sample_data.path}/mesh_C4_synthetic_float.nc")
    ensemble = only(dataset.assign(synthetic=runs(dataset.synthetic)))
    table = pd.DataFrame({"lat": dataset.example_C4_face_y, "lon": dataset.example_C4_face_x})
    assert_allclose(ensemble.mean(table + 0.5), dataset.synthetic)


@pytest.mark.parametrize("model", ["fvcom", "planar fvcom", "mpas", "adcirc"])
def test_native_connectivity_keeps_land_outside(model):
    triangles = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4], [3, 4, 6]], "i4") + 1
    dataset = xr.Dataset({"t": runs(xr.DataArray(X + 2 * Y, dims="node"))})
    sites = pd.DataFrame({"lon": [1.6, 1.2], "lat": [0.5, 1.2]})
    if model == "mpas":
        dataset["cellsOnVertex"] = ("vertex", "three"), np.r_[triangles, [[6, 5, 0]]]
        dataset = dataset.assign(latCell=("node", np.radians(Y)), lonCell=("node", np.radians(X)))
    elif model == "adcirc":
        dataset = dataset.assign(element=(("nele", "nvertex"), triangles))
        dataset = dataset.assign_coords(x=("node", X, EAST), y=("node", Y, NORTH))
    else:
        scale = model == "fvcom"
        dataset["nv"] = ("three", "nele"), triangles.T
        dataset["u"] = runs(xr.DataArray(np.arange(5.0), dims="nele"))
        places = {"x": X, "y": Y, "lon": X * scale, "lat": Y * scale}
        dataset = dataset.assign_coords({name: ("node", a) for name, a in places.items()})
        sites = sites if scale else sites.set_axis(["x", "y"], axis=1)
    ensemble = Ensemble.from_xarray(dataset)
    assert_allclose(ensemble.mean(sites[:1].assign(variable="t")), 2.6, atol=1e-3)
    with pytest.raises(OutOfDomainError):
        ensemble.mean(sites.assign(variable="t"))
    if model == "fvcom":
        assert_allclose(ensemble.mean(sites[:1].assign(variable="u")), 2)
        with pytest.warns(PhIKWarning, match="mesh cut"):
            Ensemble.from_xarray(dataset.isel(node=slice(6)))


def test_sigma_layers_stored_for_every_node_are_one_axis():
    sigma = np.array([-0.25, -0.75])[:, None] + 0 * X
    coords = {"siglay": (("siglay", "node"), sigma), "lat": ("node", Y), "lon": ("node", X)}
    ensemble = Ensemble.from_xarray(runs(xr.DataArray(4 * sigma + X, coords, ("siglay", "node"))))
    assert_allclose(ensemble.mean([[-0.5, 1, 1]]), -1)


@pytest.mark.parametrize("corners", ["bounds", "vertex_of_cell"])
def test_icon_cells_are_interpolated_up_to_the_coast_and_no_farther(corners, tmp_path):
    north, east = np.mgrid[0:6, 177:185].reshape(2, -1).astype(float)
    wet = np.flatnonzero((north < 5) & (east < 184) & (east != 182))  # a strip of land at 182.5
    cells = np.r_[wet[:, None] + [0, 1, 9], wet[:, None] + [0, 9, 8]].astype("i4")
    lat, lon = north[cells].mean(1), east[cells].mean(1)
    values = xr.DataArray(lat + lon + 100 * (lon > 182), dims="ncells")
    dataset = xr.Dataset({"to": runs(values)})
    for name, centre, vertex in (("lat", lat, north), ("lon", lon, (east + 180) % 360 - 180)):
        attrs = {"units": "radian", "bounds": f"c{name}_vertices"}
        dataset.coords[f"c{name}"] = "ncells", np.radians(centre), attrs
        if corners == "bounds":
            dataset[attrs["bounds"]] = ("ncells", "nv"), np.radians(vertex[cells])
        else:
            dataset[f"v{name}"] = "vertex", np.radians(vertex), {"units": "radian"}
            dataset[corners] = ("nv", "ncells"), cells.T + 1
    dataset.to_netcdf(tmp_path / "icon.nc")
    ensemble = reloaded(only(xr.load_dataset(tmp_path / "icon.nc")), tmp_path)
    table = pd.DataFrame({"lat": [2.2, 2.2], "lon": [-179.9, 181.95]})
    assert_allclose(ensemble.mean(table), [182.3, 184], atol=1e-3)
    with pytest.raises(OutOfDomainError):
        ensemble.mean(table.assign(lon=182.5))
    if corners == "bounds":
        dataset.clat_vertices[0] = np.nan
        with pytest.warns(PhIKWarning, match="corners are left aside"):
            assert_allclose(only(dataset).mean(table[:1]), 182.3, atol=1e-3)


@pytest.mark.parametrize("mark", [0, -1])
def test_no_cell_reaches_to_where_nemo_puts_land(mark):
    land = (np.arange(5)[:, None] < 2) & (np.arange(6) < 2)
    coords = {n: (("y", "x"), np.where(land, mark, a)) for n, a in (("lat", LAT), ("lon", LON))}
    array = runs(xr.DataArray(np.where(land, np.nan, PLANE), coords, ("y", "x")))
    assert_allclose(Ensemble.from_xarray(array).mean(SITE), AT_SITE)
    with pytest.raises(OutOfDomainError):
        Ensemble.from_xarray(array).mean([15, 5])


def test_variables_that_concat_repeats_for_every_member_are_no_fields():
    files = [xr.Dataset({"h": (("j", "i"), LAT), "t": (("j", "i"), PLANE + m)}) for m in (-1, 1)]
    assert_allclose(only(xr.concat(files, "member", data_vars="all")).mean([1, 2]), PLANE[1, 2])
    with pytest.raises(ValueError, match="identical"):
        only(xr.concat(files[:1] * 2, "member", data_vars="all"))
