"""Plant files: the same plant however they are saved, and errors that name the file and key."""

import contextlib
import struct
import zlib

import numpy as np
import pytest
from file_helpers import CART, SUFFIXES, encoded
from scipy import sparse

from setpoint_gym.envs._catalogue import file_settings
from setpoint_gym.sets import InvalidArgumentError, Plant
from setpoint_gym.sets._statement import read_plant_file


@pytest.fixture
def save(tmp_path):
    def write(content, suffix, **mat_options):
        if isinstance(content, dict):
            table = {key: value for key, value in (CART | content).items() if value is not None}
            content = encoded(table, suffix, **mat_options)
        path = tmp_path / f"cart.{suffix}"
        path.write_bytes(content)
        return path

    return write


def assert_cart(plant):
    np.testing.assert_allclose(plant.A, CART["A"], atol=1e-15)
    np.testing.assert_allclose(plant.B, CART["B"], atol=1e-15)
    assert plant.state_set.bounds.tolist() == [CART["x_min"], CART["x_max"]]
    assert plant.input_set.bounds.tolist() == [CART["u_min"], CART["u_max"]]


def refusal(path):
    with pytest.raises(InvalidArgumentError) as caught:
        Plant.from_file(path)
    name, _, message = str(caught.value).partition(": ")
    assert name == str(path)
    return message


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"version": 1, "name": "cart", "source": "a test", "D": 0},
        {"x_min": [-4, -4], "x_max": [3, 2]},
        {"B": [0.125, 0.5]},
        {"x_min": -4, "u_min": -1, "u_max": 1},
        {"x_min": [[-4], [-4]], "x_max": [[3, 2]]},
        {"continuous": False, "dt": 7},
        {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "dt": 0.5},
        {"u_min": None, "u_max": None, "u_H": [2, -1], "u_h": [2, 1]},
    ],
    ids=str,
)
def test_ways_to_write_one_plant(save, suffix, change):
    assert_cart(Plant.from_file(save(change, suffix)))


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(save, suffix, ending, encoding):
    text = encoded(CART | {"x_units": ["°C", ""]}, suffix).decode().replace("\n", ending)
    path = save(text.encode(encoding), suffix)
    assert_cart(Plant.from_file(str(path)))
    assert [*map(str, read_plant_file(path).quantities.x_labels)] == ["x1 [°C]", "x2"]


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_code_page_that_breaks_the_syntax_is_blamed(save, suffix):
    """In Shift JIS, the second byte of this character is a backslash."""
    text = encoded(CART | {"name": "表示"}, suffix).decode()
    assert "not in UTF-8" in refusal(save(text.encode("cp932"), suffix))
    assert "UTF-8" not in refusal(save(text.encode() + b"]", suffix))


def test_spaces_pasted_from_a_web_page(save):
    assert_cart(Plant.from_file(save(encoded(CART, "toml").replace(b" ", b"\xc2\xa0"), "toml")))


def test_matlab_habits(save):
    names = np.array(["position", "speed"], dtype=object)
    extras = {"A": sparse.csc_array(CART["A"]), "horizon": 4.0, "x_names": names, "C": []}
    for content in (CART | extras, {"plant": CART | extras}):
        for options in ({"do_compression": True}, {"oned_as": "column"}):
            path = save(encoded(content, "mat", **options), "MAT")
            assert_cart(Plant.from_file(path))
            file = read_plant_file(path)
            assert file.settings == {"horizon": 4}
            assert [label.name for label in file.quantities.x_labels] == ["position", "speed"]


def test_rows_cut_the_box(save):
    plant = Plant.from_file(save({"x_H": [1, 1], "x_h": 4}, "toml"))
    assert plant.state_set.volume == pytest.approx(7 * 6 - 0.5)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"xmax": [3, 2], "x_max": None}, "unknown key 'xmax'; did you mean x_max?"),
        ({"Ts": 0.1}, "did you mean dt?"),
        ({"q": 1}, "did you mean Q?"),
        ({"u_max": None}, "u_max is missing"),
        ({"B": None}, "B is missing"),
        ({"x_min": [-4, 5]}, "x_min and x_max are crossed: entry 2 runs from 5 to 2"),
        ({"u_min": 1}, "u_min and u_max are equal"),
        ({"x_max": [3, np.inf]}, "entry 2 of x_max must be finite"),
        ({"u_min": -1e20}, "entry 1 of u_min must be finite and within ±1e+09"),
        ({"x_max": [3, np.nan]}, "x_max must be finite"),
        ({"x_max": [3, 1e300]}, "x_max holds 1e+300"),
        ({"x_max": [3, 2, 1]}, "x_max must be one number or a list of 2"),
        ({"A": "eye(2)"}, "A is 'eye(2)', not a number"),
        ({"A": [[1, 0, 0], [0, 1, 0]]}, "A must be square"),
        ({"B": [1, 0]}, "(A, B) is not controllable"),
        ({"C": [1, 0, 0]}, "C must have shape (rows, 2)"),
        ({"dt": 0.5}, "continuous is missing"),
        ({"continuous": True}, "dt is missing"),
        ({"continuous": "false", "dt": 1}, "continuous must be true or false"),
        ({"continuous": True, "dt": 0}, "dt must be positive"),
        ({"continuous": True, "dt": 1e4}, "too long for A"),
        ({"x_H": [1, 1]}, "x_h is missing"),
        ({"x_H": [1, 1], "x_h": -9}, "x_H and x_h leave a set that is empty"),
        ({"x_H": [[1, 1]] * 1001, "x_h": [9] * 1001}, "the limit is 1000"),
        ({"A": np.eye(201).tolist(), "B": [1] * 201}, "the limits are 200 and 20"),
        ({"R": 0}, "R must be positive definite"),
        ({"horizon": 501}, "horizon must be at most 500"),
        ({"horizon": 2.5}, "horizon must be an integer"),
        ({"switch_probability": 2}, "switch_probability must be"),
        ({"x_names": "only"}, "x_names must be a list of 2"),
        ({"version": 3, "novelty": 1}, "reads plant files up to version 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_field_is_named(save, suffix, change, expected):
    assert expected in refusal(save(change, suffix))


@pytest.mark.parametrize(
    ("content", "suffix", "expected"),
    [
        ({"A": [[1, 0.5], [0]]}, "toml", "A is ragged: row 2 has length 1"),
        ({"A": [[1, 0.5], 0]}, "json", "A is ragged"),
        ({"A": [[1, "0.5"], [0, 1]]}, "json", "entry 2 of row 1 of A is '0.5'"),
        ({"x_max": [3, True]}, "toml", "entry 2 of x_max is True"),
        ({"x_max": [3, None]}, "json", "entry 2 of x_max is missing"),
        (b'{"A": 1, "A": 2}', "json", "A is given twice"),
        (b"[1, 2]", "json", "one table"),
        (b'{"A": 1,}', "json", "not valid JSON"),
        (b"B = 1\nA = [1 0; 0 1]\n", "toml", "line 2, column 8): A = [1 0; 0 1]"),
        (b"[bounds]\nx_min = 1\n", "toml", "top level"),
        (b"[" * 5000, "json", "nested too deeply"),
        (b" \n", "toml", "empty"),
        (b" " * (4 * 2**20 + 1), "json", "limit of 4 MiB"),
        (b"A: 1", "yaml", "must end in"),
        (b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "mat", "'-v7'"),
        ({"B": {}}, "mat", "entry 1 of B is missing"),
        ({"A": [[1j, 0], [0, 1]]}, "mat", "row 1 of A is 1j, not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused(save, content, suffix, expected):
    assert expected in refusal(save(content, suffix))


def test_paths_that_are_no_file(tmp_path):
    assert "not a regular file" in refusal(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.toml"):
        Plant.from_file(tmp_path / "absent.toml")
    with pytest.raises(InvalidArgumentError, match="path must be"):
        Plant.from_file(3)


def test_a_mat_file_is_measured_before_it_is_unpacked(save):
    header = encoded({}, "mat")
    packed = zlib.compress(bytes(5 * 2**20))
    assert "unpacked" in refusal(save(header + struct.pack("=II", 15, len(packed)) + packed, "mat"))
    huge = sparse.csc_array((10**9, 2))
    assert "unpacked" in refusal(save({"A": huge}, "mat"))


def test_a_matlab_object_is_explained(save):
    data = bytearray(encoded({"sys": 1.0}, "mat"))
    data[144:148] = struct.pack("=I", 17)  # the class of the first variable
    assert "ssdata" in refusal(save(bytes(data), "mat"))


def test_a_damaged_mat_file_never_ends_the_process(save):
    names = np.array(["a", "b"], dtype=object)
    data = encoded({"plant": CART | {"A": sparse.csc_array(CART["A"]), "x_names": names}}, "mat")
    for length in range(130, len(data), 40):
        assert "damaged" in refusal(save(data[:length], "mat"))
    for position in range(128, len(data), 2):
        with contextlib.suppress(InvalidArgumentError):
            read_plant_file(save(data[:position] + b"\x7f" + data[position + 1 :], "mat"))


def test_feedthrough_leaves_the_plant_without_outputs(save):
    with pytest.warns(UserWarning, match="D is not zero"):
        assert Plant.from_file(save({"C": [1, 0], "D": 1}, "json")).C is None


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_settings(save, suffix):
    given = {"horizon": 4, "episode_steps": 30, "switch_probability": 0.5, "scaled_error": False}
    settings = file_settings(save(given | {"Q": [1, 2], "R": 3}, suffix))
    assert_cart(settings.pop("plant"))
    assert settings == given | {"Q": [[1, 0], [0, 2]], "R": [[3]], "max_episode_steps": 30}
    assert file_settings(save({}, suffix))["scaled_error"] is True
