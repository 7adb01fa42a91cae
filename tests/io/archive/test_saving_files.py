import errno
import io
import json
import os
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch

from gpytorch_phik import Ensemble, HybridGP, PhIKGP


def line(nodes=4, members=3, seed=0):
    values = np.random.default_rng(seed).normal(size=(members, nodes))
    return Ensemble.from_grid(values, [np.arange(nodes)])


@pytest.fixture
def path(tmp_path):
    line().save(tmp_path / "prior")
    return tmp_path / "prior"


def rewrite(path, edit):
    """Change the manifest, or the other entries, and keep the checksums right."""
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(entries.pop("manifest.json"))
    edit(manifest, entries)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {**entries, "manifest.json": json.dumps(manifest)}.items():
            archive.writestr(name, content)


def test_the_file_is_at_the_exact_path_and_numpy_alone_can_read_it(path):
    assert list(path.parent.iterdir()) == [path]
    with np.load(path, allow_pickle=False) as archive:
        manifest = json.loads(archive["manifest.json"])
        mean = archive[manifest["data"]["ensemble"]["mean"]["$array"]]
    assert (manifest["format"], manifest["version"]) == ("gpytorch-phik", 4)
    np.testing.assert_array_equal(mean, line().mean())


@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole_and_nothing_else(path, monkeypatch, step, error):
    def fail(*args, **kwargs):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(step, fail)
    with pytest.raises(type(error)):
        line(seed=1).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_saving_follows_a_link_and_keeps_the_permissions(path):
    link, plain = path.with_name("link"), path.with_name("plain")
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    link.symlink_to(path.name)
    path.chmod(0o640)
    line(seed=1).save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert torch.equal(Ensemble.load(path).mean(), line(seed=1).mean())


def test_a_bad_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nothing was saved.*absent.prior"):
        line().save(tmp_path / "absent" / "prior")
    with pytest.raises(ValueError, match="is a folder"):
        line().save(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        Ensemble.load(tmp_path / "absent")


def test_truncation_anywhere_is_reported(path):
    whole = path.read_bytes()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="prior is truncated or damaged"):
            Ensemble.load(path)


def test_a_changed_byte_is_reported_or_changes_nothing(path):
    whole, x = path.read_bytes(), [0.0, 0.5, 1.7, 3.0]
    expected, refused = (line().mean(x), line().features(x), line().variance()), 0
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            back = Ensemble.load(path)
        except ValueError as error:
            refused += "prior is" in str(error)
        else:
            assert all(
                map(torch.equal, (back.mean(x), back.features(x), back.variance()), expected)
            )
    assert refused > len(whole) / 6


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"x,y\n1,2\n"),
        lambda file: np.save(file, np.zeros(3)),
        lambda file: np.savez(file, mean=np.zeros(3)),
        lambda file: torch.save({"mean": torch.zeros(3)}, file),
        lambda file: pickle.dump(line(), file),
    ],
)
def test_a_foreign_file_is_reported(path, write):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="prior is not a file that gpytorch_phik saved"):
        Ensemble.load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m, _: m.update(version=99, content="Other", data=None), "version 99.*Upgrade"),
        (lambda m, _: m.update(format="other"), "not a file that"),
        (lambda m, _: m["data"].pop("domains"), "damaged.*domains"),
        (lambda _, entries: entries.popitem(), "damaged.*arrays/"),
        (lambda m, _: m["data"].update(domains=[{"kind": "indices", "n": 9}]), "do not fit"),
    ],
)
def test_a_newer_or_inconsistent_file_is_reported(path, edit, message):
    rewrite(path, edit)
    with pytest.raises(ValueError, match=message):
        Ensemble.load(path)


def test_a_pickled_array_is_refused(path):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}]), allow_pickle=True)
    rewrite(path, lambda _, entries: entries.update({"arrays/1.npy": buffer.getvalue()}))
    with pytest.raises(ValueError, match="allow_pickle"):
        Ensemble.load(path)


def test_a_mix_up_names_the_right_call(path):
    with pytest.raises(ValueError, match=r"Use Ensemble\.load\(path\)\.$"):
        PhIKGP.load(path)
    PhIKGP(None, None, line()).save(path)
    with pytest.raises(ValueError, match=r"Use PhIKGP\.load\(path\)\.ensemble"):
        Ensemble.load(path)
    with pytest.raises(ValueError, match=r"Use PhIKGP\.load\(path\)\.$"):
        HybridGP.load(path)


def test_a_hyperparameter_is_restored_from_its_value_if_its_raw_form_has_changed(path):
    def edit(manifest, _):
        record = manifest["data"]["hyperparameters"]["relative_noise"]
        record["raw"] = record["value"]

    model = PhIKGP([1.0], [0.1], line())
    model.likelihood.relative_noise = 0.37
    model.save(path)
    rewrite(path, edit)
    assert PhIKGP.load(path).likelihood.relative_noise.item() == pytest.approx(0.37, rel=1e-14)


def test_saving_and_loading_make_no_second_copy(path):
    ensemble, size = line(nodes=20_000, members=500), 80e6
    tracemalloc.start()
    try:
        ensemble.save(path)
        saving = tracemalloc.get_traced_memory()[1]
        Ensemble.load(path)
        loading = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        path.unlink()
    assert saving < 0.5 * size
    assert size < loading < 1.2 * size
