"""What was once written opens whole. If this fails, mend the code and never the files."""

import pytest
import torch
from torch.testing import assert_close

import chosen_powers
import format_2
import format_2_options as options
import format_3
import format_4
import released_geometries as geometries
import released_indices as indices
from gpytorch_phik import EnsembleMean, HybridGP, PhIKGP, StationGP
from released import CASES, STATES, predicted
from unfitted import as_built

pytestmark = pytest.mark.filterwarnings("ignore:The readings")

SAVED = torch.load(STATES, weights_only=True)


def assert_same_model(model, found, expected, rtol):
    """To rounding, unless 0.1.0 or 0.2.0 calibrated the model or gave it their local solver.

    Today's calibration and solver then run in their place, and those give nearly the same.
    """
    text, near = repr(model), {}
    if "calibrated" in text:  # only under a warp does the mean depend on the spread
        near = {"variance": 0.4} | ({"mean": 0.01} if "warp=" in text else {})
    elif model.train_targets.isnan().sum() > 512:  # 0.2.0 counted these, and turned local
        near = {"variance": 0.01, "mean": 0.01}
    for key in ("mean", "variance"):
        assert_close(found[key], expected[key], rtol=near.get(key, rtol), atol=1e-10)


def assert_as_released(model, name):
    assert ("calibrated" in repr(model)) == (CASES[name][1].__name__ == "calibrate")
    assert_same_model(model, predicted(model, SAVED["data"]), SAVED["cases"][name], 1e-8)


@pytest.mark.parametrize("name", [name for name in CASES if "botorch" not in name])
def test_a_released_state_predicts_the_same_and_can_be_passed_on(name):
    first, second = (CASES[name][0](SAVED["data"]) for _ in range(2))
    first.load_state_dict(SAVED["cases"][name]["state"])
    assert_as_released(first, name)
    second.load_state_dict(first.state_dict())
    assert_as_released(second, name)


def test_a_released_file_gets_todays_calibration(tmp_path):
    model = PhIKGP.load(STATES.with_name("v1_phik_calibrated.phik"))
    assert_as_released(model, "phik, calibrated")
    today = CASES["phik"][0](SAVED["data"]).calibrate()
    today.likelihood.relative_noise = model.likelihood.relative_noise
    model.save(tmp_path / "again")
    for opened in (model, PhIKGP.load(tmp_path / "again")):
        assert_close(predicted(opened, SAVED["data"]), predicted(today, SAVED["data"]))


@pytest.mark.parametrize(
    ("code", "solver"), list(enumerate(["auto", "exact", "local", "auto", "local", "auto"]))
)
def test_each_solver_that_a_state_may_name_is_one_of_todays(code, solver):
    opened, today = (
        HybridGP(options.X, chosen_powers.Y, options.grid(), solver=s) for s in ("auto", solver)
    )
    opened.load_state_dict(today.state_dict() | {"_extra_state": torch.tensor(code)})
    assert opened.get_extra_state() == today.get_extra_state()


@pytest.mark.parametrize("name", geometries.MODELS)
@pytest.mark.parametrize("field", geometries.FIELDS)
def test_a_released_state_brings_back_its_geometry_and_a_new_one_keeps_todays(field, name):
    state, expected = torch.load(geometries.GEOMETRIES, weights_only=True)[field, name]
    new, old, copy = (as_built(geometries.build(field, name)) for _ in range(3))
    test = {"test": geometries.X[8:]}
    old.load_state_dict(state)
    assert_close(predicted(old, test), expected, rtol=1e-8, atol=1e-11)
    for model in (new, old):
        copy.load_state_dict(model.state_dict())
        assert_close(predicted(copy, test), predicted(model, test))


@pytest.mark.slow
@pytest.mark.parametrize("name", indices.CASES)
def test_a_released_state_that_counted_nodes_still_does(name, tmp_path):
    state, expected = torch.load(indices.INDICES, weights_only=True)[name]
    new, old, copy = (indices.build(name) for _ in range(3))
    new = new if "length" in name else as_built(new)
    old.load_state_dict(state)
    assert_close(indices.field(old), expected, rtol=1e-8, atol=1e-11)
    # A correction with a length for each index suits no new model.
    for model in [old] if "length" in name else [new, old]:
        copy.load_state_dict(model.state_dict())
        assert_close(indices.field(copy), indices.field(model))
    old.save(tmp_path / "old")
    extra = indices.CASES[name][2]() if name.startswith("own") else {}
    assert_close(indices.field(HybridGP.load(tmp_path / "old", **extra)), expected)
    assert indices.field(old.fit(max_iter=2))[0].isfinite().all()


@pytest.mark.filterwarnings("ignore:nan='drop'")
@pytest.mark.parametrize("name", format_2.CASES)
def test_files_and_states_of_format_2_predict_as_they_did(name):
    state, expected = torch.load(format_2.EXPECTED, weights_only=True)[name]
    built = format_2.CASES[name]()
    built.load_state_dict(state)
    for model in (built, type(built).load(STATES.with_name(f"v2_{name}.phik"))):
        assert_same_model(model, predicted(model, {"test": geometries.X[8:]}), expected, 1e-7)


def assert_as_in_format_2(name, tmp_path):
    state, expected = torch.load(options.EXPECTED, weights_only=True)[name]
    build = (options.CASES | options.STATES_ONLY)[name]
    (built, test), (again, _) = build(), build()
    built.load_state_dict(state)
    again.load_state_dict(built.state_dict())
    models = [built, again]
    if name in options.CASES:
        extra = {"correction": options.own_correction()} if "correction" in name else {}
        opened = type(built).load(options.FOLDER / f"{name}.phik", **extra)
        opened.save(tmp_path / "again")
        models += [opened, type(built).load(tmp_path / "again", **extra)]
    for model in models:
        tolerance = 1e-5 if "float32" in name else 1e-7
        assert_same_model(model, options.at(model, test), expected, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*options.CASES, "own_model", "own_correlated"])
def test_every_option_of_format_2_predicts_as_it_did_and_can_be_passed_on(name, tmp_path):
    assert_as_in_format_2(name, tmp_path)


@pytest.mark.parametrize("name", chosen_powers.CASES)
def test_a_released_state_brings_back_the_power_that_its_warp_chose(name):
    state, expected = torch.load(chosen_powers.EXPECTED, weights_only=True)[name]
    (built, test), (again, _) = (chosen_powers.CASES[name]() for _ in range(2))
    today = repr(built.ensemble)
    built.load_state_dict(state)
    assert repr(built.ensemble) != today
    again.load_state_dict(built.state_dict())
    for model in built, again:
        assert_close(options.at(model, test), expected, rtol=1e-7, atol=1e-10)


def test_a_new_state_holds_its_power_so_that_it_need_not_be_a_usual_one():
    ensemble = chosen_powers.grid()
    given, built = (
        PhIKGP(options.X, chosen_powers.Y, ensemble.warp(power=p), paper=True) for p in (0.77, None)
    )
    keys = [key for key in built.state_dict() if key.endswith("ensemble_powers")]
    built.load_state_dict(given.state_dict() | dict.fromkeys(keys, torch.tensor([0.77]).double()))
    assert_close(built.predict().mean, given.predict().mean)
    assert_close(built.state_dict()[keys[0]].item(), 0.77)


def test_a_power_that_the_user_gave_is_never_replaced():
    state, _ = torch.load(chosen_powers.EXPECTED, weights_only=True)["grid"]
    model = PhIKGP(options.X, chosen_powers.Y, chosen_powers.grid().warp(power=0.3))
    with pytest.raises(RuntimeError, match="another ensemble"):
        model.load_state_dict(state)


def test_a_module_whose_readings_the_user_warps_names_the_power_to_pass():
    state = EnsembleMean(chosen_powers.grid().warp(power=0.8)).state_dict()
    with pytest.raises(RuntimeError, match=r"pass power=0\.8\."):
        EnsembleMean(chosen_powers.grid().warp()).load_state_dict(state)


@pytest.mark.parametrize("name", format_3.CASES)
def test_format_3_predicts_as_it_did(name):
    state, expected = torch.load(format_3.EXPECTED, weights_only=True)[name]
    built, test = format_3.CASES[name]()
    built.load_state_dict(state)
    for model in built, type(built).load(format_3.FOLDER / f"{name}.phik"):
        assert_close(format_3.at(name, model, test), expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("name", format_4.CASES)
def test_format_4_predicts_as_it_did(name):
    state, expected = torch.load(format_4.EXPECTED, weights_only=True)[name]
    built = format_4.CASES[name]()
    built.load_state_dict(state)
    for model in built, type(built).load(format_4.FOLDER / f"{name}.phik"):
        assert_close(format_4.at(model), expected, rtol=1e-6, atol=1e-10)


def test_the_stations_of_format_3_open_as_independent_times():
    assert StationGP.load(format_3.FOLDER / "stations.phik").lags == 0
