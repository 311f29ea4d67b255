"""Saving and loading, and exchange with ZonoOpt and zonoLAB."""

import codecs
import json
import pickle
import struct
import zipfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import saved_examples
import zonoopt
from certificates import run
from examples import START, paper_model, paper_tube, pendulum, pendulum_paths, x, y
from oracles import milp_support, random_set
from scipy import io, sparse

import symreach as sr
from symreach.io import npz
from symreach.sets import lazy

SAVED = Path(__file__).parents[1] / "saved"
BLOCKS = ("Gc", "Gb", "Ac", "Ab")


@cache
def example():
    return random_set(np.random.default_rng(0), nc=2).rename([x, y])


def assert_same(first, second):
    assert first.names == second.names
    assert (first.c == second.c).all() and (first.b == second.b).all()
    for name in BLOCKS:
        assert np.array_equal(getattr(first, name).toarray(), getattr(second, name).toarray())


def again(thing, path):
    thing.save(path)
    return sr.load(path)


@pytest.mark.parametrize("suffix", [".npz", ".json", ".mat", ".NPZ"])
def test_a_set_comes_back_as_it_was(suffix, tmp_path):
    for given in (
        example(),
        sr.box([1, 2], [1, 2]),
        sr.box([0], [1]),
        sr.box([0], [1]) & sr.box([2], [3]),
        paper_tube()[2],
    ):
        assert_same(again(given, tmp_path / f"set{suffix}"), given)


def test_loaded_objects_answer_from_their_structure(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "MixedProgram", None)
    paths, model = pendulum_paths(50, 12), again(paper_model(), tmp_path / "model.npz")
    assert_same(model.phi, paper_model().phi)
    assert list(map(repr, model.leaves)) == list(map(repr, paper_model().leaves))
    assert model.reach(START, 12).bounds().upper == pytest.approx(paper_tube().bounds().upper)
    for tube in (paper_tube(), pendulum().reach(START, 12)):
        loaded = again(tube, tmp_path / "tube.npz")
        assert np.array_equal(loaded.bounds(), tube.bounds()) and np.array_equal(
            loaded.gap, tube.gap
        )
        assert loaded.converged == tube.converged
        assert_same(loaded[5], tube[5])
        for last in (
            loaded[12],
            again(tube[12], tmp_path / "set.npz"),
            pickle.loads(pickle.dumps(tube[12])),
        ):
            assert last.support([1, 2]) == pytest.approx(tube[12].support([1, 2]), abs=1e-7)
            assert last.contains(paths[12]).all()


def test_numpy_alone_reads_the_matrices(tmp_path):
    paper_tube().save(tmp_path / "tube.npz")
    with np.load(tmp_path / "tube.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert (arrays["format"], arrays["version"], arrays["kind"], *arrays["names"]) == (
        "symreach",
        6,
        "tube",
        "x1",
        "x2",
    )
    data, indices, starts, shape = (
        arrays[f"step3/Ac_{part}"] for part in ("data", "indices", "indptr", "shape")
    )
    dense = np.zeros(shape)
    dense[np.repeat(np.arange(shape[0]), np.diff(starts)), indices] = data
    assert np.array_equal(dense, paper_tube()[3].Ac.toarray())


@pytest.mark.parametrize("name", saved_examples.NAMES[1])
def test_files_of_format_version_1_open_whole(name):
    loaded, expected = (
        sr.load(SAVED / f"v1-{name}.npz"),
        json.loads((SAVED / "v1.json").read_text())[name],
    )
    assert saved_examples.answers(loaded) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", saved_examples.NAMES[2])
def test_files_of_format_version_2_open_whole(name):
    loaded = sr.load(SAVED / f"v2-{name}.npz")
    found = saved_examples.answers(loaded) + saved_examples.timed_answers(loaded)
    assert found == pytest.approx(json.loads((SAVED / "v2.json").read_text())[name], abs=1e-6)


@pytest.mark.parametrize("name", saved_examples.NAMES[3])
def test_files_of_format_version_3_open_whole(name):
    found = saved_examples.answers(sr.load(SAVED / f"v3-{name}.npz"))
    assert found == pytest.approx(json.loads((SAVED / "v3.json").read_text())[name], abs=1e-6)


@pytest.mark.parametrize("name", saved_examples.NAMES[4])
def test_files_of_format_version_4_open_whole(name):
    found = saved_examples.fitted_answers(sr.load(SAVED / f"v4-{name}.npz"))
    assert found == pytest.approx(json.loads((SAVED / "v4.json").read_text())[name], abs=1e-6)


@pytest.mark.parametrize("name", saved_examples.NAMES[5])
def test_files_of_format_version_5_open_whole(name):
    found = saved_examples.asked_answers(sr.load(SAVED / f"v5-{name}.npz"))
    assert found == pytest.approx(json.loads((SAVED / "v5.json").read_text())[name], abs=1e-6)


@pytest.mark.parametrize("name", saved_examples.NAMES[6])
def test_files_of_format_version_6_open_whole(name):
    found = saved_examples.named_answers(sr.load(SAVED / f"v6-{name}.npz"))
    assert found == pytest.approx(json.loads((SAVED / "v6.json").read_text())[name], abs=1e-6)


@pytest.mark.parametrize("version", [5, 6])
@pytest.mark.parametrize("name", saved_examples.NAMES[5][1:])
def test_saved_certificates_are_accepted(name, version):
    assert run(SAVED / f"certificates/v{version}-{name}.npz")[0] == 0


def test_the_saved_files_cover_every_kind_of_record():
    kinds = set()
    for path in SAVED.glob("v*.npz"):
        with np.load(path) as file:
            kinds |= {
                record[0] for record in json.loads(file["structure/records"].tobytes())["records"]
            }
    assert kinds == set(npz.records.KINDS)


def rewritten(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    np.savez(path, **{key: value for key, value in arrays.items() if value is not None})
    return path


def test_a_file_that_another_program_changed_is_read_from_its_matrices(tmp_path):
    paper_tube()[1].save(path := tmp_path / "set.npz")
    top = paper_tube()[1].support([1, 0])
    assert sr.load(rewritten(path)).support([1, 0]) == top
    assert sr.load(rewritten(path, c=paper_tube()[1].c + 1)).support([1, 0]) == pytest.approx(
        top + 1, abs=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({"version": 7}, "version 7"),
        ({"format": None}, "not saved by symreach"),
        ({"c": np.array([{}], dtype=object)}, "pickled"),
        ({"b": None}, "'b' is missing"),
        ({"c": np.zeros(3)}, "shape"),
        ({"c": np.full(2, np.nan)}, "NaN"),
        ({"Gc_indices": np.full(8, 99)}, "damaged"),
        ({"kind": "model"}, "changed"),
    ],
)
def test_a_bad_npz_file_is_a_format_error(changes, shown, tmp_path):
    example().save(path := tmp_path / "set.npz")
    with pytest.raises(sr.FormatError, match=shown):
        sr.load(rewritten(path, **changes))


@pytest.mark.parametrize("suffix", [".npz", ".json", ".mat"])
def test_a_truncated_or_foreign_file_is_a_format_error(suffix, tmp_path):
    example().save(path := tmp_path / f"set{suffix}")
    whole = path.read_bytes()
    for data in (
        b"",
        b"hello",
        b"[1]",
        pickle.dumps([1]),
        *(whole[: len(whole) * k // 8] for k in range(1, 7)),
    ):
        path.write_bytes(data)
        with pytest.raises(sr.FormatError, match=path.name):
            sr.load(path)


def test_a_file_that_unpacks_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(npz, "MOST_BYTES", 2**20)
    np.savez_compressed(
        path := tmp_path / "big.npz", format="symreach", version=1, c=np.zeros(2**18)
    )
    with pytest.raises(sr.FormatError, match="limit of 1 MiB"):
        sr.load(path)
    with zipfile.ZipFile(path, "w") as archive, archive.open("format.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    with pytest.raises(sr.FormatError, match="more than it holds"):
        sr.load(path)


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    example().save(path := tmp_path / "kept.npz")
    monkeypatch.setattr(npz, "MOST_BYTES", 20_000)
    for thing, target, shown in (
        (paper_tube(), path, "unpack"),
        (paper_tube(), "a.json", "only one set"),
        (example(), "a.txt", "must end in"),
    ):
        with pytest.raises(sr.FormatError, match=shown):
            thing.save(tmp_path / target)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(sr.load(path), example())


@pytest.mark.parametrize(
    "given",
    [example(), example().convex_relaxation(), sr.box([0, 1], [2, 3]), sr.box([1, 2], [1, 2])],
)
def test_zonoopt_reads_what_we_write_and_we_read_both_of_its_forms(given, tmp_path):
    given.save(path := tmp_path / "set.json")
    theirs, d = zonoopt.from_json(str(path)), np.array([1.0, -2.0])
    expected = milp_support(given, d) if given.ng else d @ given.c
    assert theirs.support(d) == pytest.approx(expected, abs=0.05)
    for _ in range(2):
        theirs.convert_form()
        zonoopt.to_json(theirs, str(path))
        assert sr.load(path).support(d) == pytest.approx(expected, abs=1e-7)


def test_json_as_editors_save_it(tmp_path):
    example().save(path := tmp_path / "set.json")
    text = json.dumps(json.loads(path.read_text()), indent=2).replace("\n", "\r\n")
    with_points = json.dumps(json.loads(text, parse_int=float)).encode()
    for data in (codecs.BOM_UTF8 + text.encode(), text.encode("utf-16"), with_points):
        path.write_bytes(data)
        assert_same(sr.load(path), example())
    zonoopt.to_json(zonoopt.EmptySet(3), str(path))
    assert sr.load(path).is_empty() and sr.load(path).dim == 3


@pytest.mark.parametrize("kind", [np.array, sparse.csc_matrix])
@pytest.mark.parametrize("orientation", ["row", "column"])
def test_mat_files_as_people_save_them(kind, orientation, tmp_path):
    variables = {
        "Gc": kind([[1, 0], [0, 2]]),
        "Gb": [],
        "c": [1, 1],
        "Ac": kind([[1.0, 1.0]]),
        "Ab": [],
        "b": 1,
        "other": "text",
    }
    io.savemat(path := tmp_path / "set.mat", variables, oned_as=orientation)
    assert np.array(sr.load(path).bounds()) == pytest.approx(np.array([[1, 1], [2, 3]]))
    del variables["Ac"]
    io.savemat(path, variables)
    with pytest.raises(sr.FormatError, match="lacks Ac"):
        sr.load(path)


def matlab_object(name, compressed):
    """A variable of a `classdef` class: it has no shape, and refers to data kept elsewhere."""

    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("=II", matlab_class, 0))

    reference = flags(13) + element(5, struct.pack("=ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("=6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"hybZono"))
    variable = element(14, flags(17) + texts + element(14, reference))
    packed = zlib.compress(variable)
    return struct.pack("=II", 15, len(packed)) + packed if compressed else variable


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["Z", "names"])
def test_a_matlab_object_is_passed_over(name, compressed, tmp_path):
    sr.box([0, 1], [2, 3]).save(path := tmp_path / "set.mat")
    data, thing = path.read_bytes(), matlab_object(name, compressed)
    for whole in (data + thing, data[:128] + 2 * thing + data[128:]):
        path.write_bytes(whole)
        assert np.array(sr.load(path).bounds()) == pytest.approx(np.array([[0, 1], [2, 3]]))
    path.write_bytes(data[:128] + thing)
    with pytest.raises(sr.FormatError, match=r"lacks Gc.*Gc = Z\.Gc; .*save\('set\.mat', 'Gc'"):
        sr.load(path)


def test_mat_version_4_is_read_and_version_7_3_gets_advice(tmp_path):
    absent = dict.fromkeys(("Gb", "Ac", "Ab", "b"), np.zeros((0, 0)))
    io.savemat(path := tmp_path / "set.mat", {"Gc": 2.0, "c": 1.0, **absent}, format="4")
    assert np.ravel(sr.load(path).bounds()) == pytest.approx([-1, 3])
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(512))
    with pytest.raises(sr.FormatError, match="with the option '-v7'"):
        sr.load(path)


def test_matlab_gets_columns_and_blocks_of_matching_sizes(tmp_path):
    sr.box([0, 0], [1, 1]).save(tmp_path / "set.mat")
    variables = io.loadmat(tmp_path / "set.mat")
    assert [variables[name].shape for name in ("Gc", "Gb", "c", "Ac", "Ab", "b")] == [
        (2, 2),
        (2, 0),
        (2, 1),
        (0, 2),
        (0, 0),
        (0, 1),
    ]
