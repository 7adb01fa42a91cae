import meshio
import numpy as np
import pytest

from gpytorch_phik import Ensemble, PhIKGP, PhIKWarning
from unfitted import paper_gp

SLOPES = np.random.default_rng(0).normal(size=(6, 3))  # run m is the linear field SLOPES[m] . x
STRIP = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)])
MIXED = [("line", [[0, 1], [1, 2]]), ("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5], [1, 5, 4]])]
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
CUBE = np.r_[SQUARE, SQUARE + np.array([0, 0, 1])]
FORMATS = [("vtu", "vtu"), ("vtk", "vtk"), ("vtk", "vtk42"), ("msh", "gmsh22"), ("msh", "gmsh")]


def meshes(points=STRIP, cells=MIXED):
    return [meshio.Mesh(points.copy(), cells, point_data={"T": points @ s}) for s in SLOPES]


def written(runs, folder, suffix="vtu", file_format=None):
    paths = [folder / f"run{m}.{suffix}" for m in range(len(runs))]
    for run, path in zip(runs, paths, strict=True):
        run.write(path, file_format)
    return paths


def assert_linear(ensemble, x):
    values = SLOPES[:, : len(x[0])] @ np.transpose(x)
    np.testing.assert_allclose(ensemble.mean(x), values.mean(0), atol=1e-12)
    np.testing.assert_allclose(ensemble.variance(x), values.var(0, ddof=1), atol=1e-12)


@pytest.mark.parametrize(("suffix", "file_format"), FORMATS)
def test_files_round_trip_with_a_zero_third_coordinate(tmp_path, suffix, file_format, capsys):
    # meshio writes Gmsh 4 with several kinds of cell only from Gmsh's own entities.
    cells = [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])] if file_format == "gmsh" else MIXED
    paths = written(meshes(cells=cells), tmp_path, suffix, file_format)
    capsys.readouterr()
    ensemble = Ensemble.from_meshio(iter(paths), "T")
    assert capsys.readouterr().out == ""
    assert_linear(ensemble, [[0.3, 0.6], [1.7, 0.2]])
    prediction = PhIKGP([[0.5, 0.5]], [0.1], ensemble).predict()
    (path,) = written([prediction.to_meshio()], tmp_path, suffix, file_format)
    back = meshio.read(path)
    np.testing.assert_array_equal(back.points, STRIP)
    assert [(b.type, b.data.tolist()) for b in back.cells] == [c for c in cells if c[0] != "line"]
    np.testing.assert_array_equal(back.point_data["mean"], prediction.mean)
    np.testing.assert_array_equal(back.point_data["stddev"], prediction.stddev)


@pytest.mark.parametrize(("suffix", "file_format"), FORMATS[:3])
def test_cell_data_skips_boundary_cells_and_is_written_back(tmp_path, suffix, file_format):
    data = [{"k": [[99.0, 99.0], s[:1], s[1:]]} for s in SLOPES]
    runs = [meshio.Mesh(STRIP, MIXED, cell_data=fields) for fields in data]
    ensemble = Ensemble.from_meshio(written(runs, tmp_path, suffix, file_format), "k")
    np.testing.assert_allclose(ensemble.mean([[0.2, 0.9], [1.9, 0.1], [1.1, 0.9]]), SLOPES.mean(0))
    (path,) = written([paper_gp(None, None, ensemble).predict().to_meshio()], tmp_path)
    stddev = meshio.read(path).cell_data["stddev"]
    assert [len(block) for block in stddev] == [1, 2]
    np.testing.assert_allclose(np.concatenate(stddev), SLOPES.std(0, ddof=1))


def test_a_text_file_as_gmsh_writes_it_has_points_and_edges_among_its_cells(tmp_path):
    head = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n"
    head += "".join(f"{i + 1} {x} {y} {z}\n" for i, (x, y, z) in enumerate(SQUARE))
    head += "$EndNodes\n$Elements\n4\n1 15 2 0 1 1\n2 1 2 0 1 1 2\n3 2 2 0 1 1 2 3\n"
    head += '4 2 2 0 1 1 3 4\n$EndElements\n$NodeData\n1\n"T"\n1\n0.0\n3\n0\n1\n4\n'
    for m, slope in enumerate(SLOPES):
        rows = "".join(f"{i + 1} {value}\n" for i, value in enumerate(SQUARE @ slope))
        (tmp_path / f"run{m}.msh").write_text(f"{head}{rows}$EndNodeData\n")
    assert_linear(Ensemble.from_meshio(sorted(tmp_path.iterdir()), "T"), [[0.3, 0.6]])


def test_hexahedra_work_and_their_faces_are_ignored(tmp_path):
    runs = meshes(CUBE, [("quad", [[0, 1, 2, 3]]), ("hexahedron", [list(range(8))])])
    assert_linear(Ensemble.from_meshio(written(runs, tmp_path), "T"), [[0.2, 0.5, 0.9]])


@pytest.mark.parametrize(
    ("kind", "corners", "middles"),
    [
        ("line3", SQUARE[:2], ["01"]),
        ("triangle6", SQUARE[[0, 1, 3]], ["01", "12", "20"]),
        ("quad8", SQUARE, ["01", "12", "23", "30"]),
        ("quad9", SQUARE, ["01", "12", "23", "30", "02"]),
        ("tetra10", CUBE[[0, 1, 3, 4]], ["01", "12", "20", "03", "13", "23"]),
    ],
)
def test_quadratic_cells_are_filled_by_linear_ones_through_every_node(kind, corners, middles):
    points = np.r_[corners, [(corners[int(a)] + corners[int(b)]) / 2 for a, b in middles]]
    runs = meshes(points, [(kind, [list(range(len(points)))])])
    for run in runs:
        run.point_data["curved"] = run.point_data["T"] ** 2
        run.cell_data["one"] = [run.point_data["T"][1:2]]
    linear, curved, cell = (Ensemble.from_meshio(runs, name) for name in ("T", "curved", "one"))
    inner = np.random.default_rng(0).dirichlet(np.ones(len(corners)), 300) @ corners
    assert_linear(linear, inner[:, : linear.dim])
    beside = (points + 1e-7 * (points.mean(0) - points))[:, : linear.dim]
    np.testing.assert_allclose(curved.mean(beside), ((SLOPES @ points.T) ** 2).mean(0), atol=1e-5)
    np.testing.assert_allclose(cell.mean(inner[:, : linear.dim]), SLOPES[:, 0].mean())


def vector_runs():
    runs = meshes()
    for run in runs:
        run.point_data["u"] = run.point_data["T"][:, None] * [1.0, -2.0, 0.0]
    return runs


def test_a_vector_becomes_a_stack_and_is_written_as_a_vector(tmp_path):
    stack = Ensemble.from_meshio(written(vector_runs(), tmp_path), "u", rank=2)
    assert (list(stack.variables), stack.rank) == (["u_x", "u_y"], 2)
    prediction = PhIKGP(stack.inputs("u_x", [[1.0, 1.0]]), [0.4], stack, noise=0).predict()
    fields = meshio.read(written([prediction.to_meshio()], tmp_path)[0]).point_data
    np.testing.assert_allclose(fields["u_mean"][4], [0.4, -0.8, 0.0], atol=1e-7)
    np.testing.assert_array_equal(fields["u_y_stddev"], prediction["u_y"].stddev)


def test_a_run_with_a_gap_in_one_component_is_dropped_from_all():
    runs = vector_runs()
    runs[0].point_data["u"][1, 0] = runs[1].point_data["u"][2, 1] = np.nan
    with pytest.warns(PhIKWarning, match=f"kept {len(runs) - 2} of"):
        stack = Ensemble.from_meshio(runs, "u", nan="drop")
    np.testing.assert_array_equal(stack.mean(), Ensemble.from_meshio(runs[2:], "u").mean())


@pytest.mark.parametrize("shape", [(4,), (4, 3), (4, 1, 3), (2, 4, 3)])
def test_a_grid_is_written_with_cells_that_interpolate_alike(shape):
    values = np.random.default_rng(0).normal(size=(5, *shape))
    grid = Ensemble.from_grid(values, [np.linspace(0, 1, n) for n in shape])
    mesh = PhIKGP(None, None, grid).predict().to_meshio()
    varying = [j for j, n in enumerate(shape) if n > 1]
    cells = Ensemble.from_mesh(values.reshape(5, -1), mesh.points[:, varying], mesh.cells[0].data)
    x = np.random.default_rng(1).uniform(size=(20, len(shape))) * (np.array(shape) > 1)
    np.testing.assert_allclose(cells.mean(x[:, varying]), grid.mean(x))
    np.testing.assert_allclose(mesh.point_data["mean"], values.mean(0).ravel())


def test_given_positions_become_vertices_and_a_batch_is_refused():
    ensemble = Ensemble.from_meshio(meshes(), "T")
    mesh = PhIKGP(None, None, ensemble).predict([[0.5, 0.25]]).to_meshio()
    assert (mesh.cells[0].type, mesh.points.tolist()) == ("vertex", [[0.5, 0.25, 0.0]])
    with pytest.raises(ValueError, match="one batch element"):
        PhIKGP([[1, 1]], [[0.0], [0.1]], ensemble).predict().to_meshio()


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (meshes(STRIP * [1, 1.01, 1]), "nodes 3, 4, 5 lie elsewhere"),
        (meshes(SQUARE, [("quad", [[0, 1, 2, 3]])]), "its points have shape"),
        (meshes(cells=MIXED[::-1]), "its cells differ"),
    ],
)
def test_a_run_on_another_mesh_is_named(tmp_path, other, reason):
    paths = written([*meshes()[:3], other[0]], tmp_path)
    with pytest.raises(ValueError, match=rf"run3\.vtu is on another mesh than .*run0.*{reason}"):
        Ensemble.from_meshio(paths, "T")


def test_single_precision_points_are_the_same_mesh():
    runs = meshes(STRIP / 3)
    runs[2].points = runs[2].points.astype(np.float32)
    assert_linear(Ensemble.from_meshio(runs, "T"), [[0.1, 0.2]])


@pytest.mark.parametrize(("suffix", "file_format"), FORMATS[:2] + FORMATS[3:4])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.9])
def test_a_truncated_file_is_named(tmp_path, suffix, file_format, share):
    paths = written(meshes(), tmp_path, suffix, file_format)
    paths[1].write_bytes(paths[1].read_bytes()[: int(share * paths[1].stat().st_size)])
    with pytest.raises(ValueError, match=f"run1.{suffix}"):
        Ensemble.from_meshio(paths, "T")


@pytest.mark.parametrize(
    ("runs", "name", "error", "message"),
    [
        (meshes(), "t", ValueError, r"runs\[0\] has no data named 't'. Its point data: T\."),
        (meshes()[:1], "T", ValueError, "at least two"),
        ("run*.vtu", "T", TypeError, "a list with one mesh or path"),
        ([np.zeros(6)], "T", TypeError, "from_mesh"),
        (["absent.vtu"], "T", FileNotFoundError, "absent.vtu"),
        (meshes(STRIP[:, [0, 1, 1]]), "T", ValueError, "ranges are 2, 1, 1. If the mesh is flat"),
        (meshes(CUBE, [("line4", [[0, 1, 2, 3]])]), "T", ValueError, "type 'line4'"),
        (meshes(cells=[("vertex", [[0]])]), "T", ValueError, "no cells"),
    ],
)
def test_unusable_runs_are_explained(runs, name, error, message):
    with pytest.raises(error, match=message):
        Ensemble.from_meshio(runs, name)
