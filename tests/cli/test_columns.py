"""--weights, --offset, --width and the binomial loss, against closed forms."""

import json

import numpy as np
import pytest

from vrjax.cli import main

# Two groups. With an intercept, each is fitted by its own weighted mean.
TABLE = "Trial 4\ng;y;t;n\n0;0,5;0;2\n0;0,25;1;4\n1;1;0,5;1\n1;0,6;2;5\n"
Y, T, N = np.array([[0.5, 0.25, 1, 0.6], [0, 1, 0.5, 2], [2, 4, 1, 5]]).reshape(3, 2, 2)


@pytest.fixture
def run(tmp_path, capsys):
    def solve(flags, table=TABLE):
        (path := tmp_path / "data").write_text(table)
        status = main(["solve", str(path), "--json", *flags.split()])
        out, err = capsys.readouterr()
        return status, out and np.array(json.loads(out)["x"]), err

    return solve


@pytest.mark.parametrize("flags", ["--weights n --offset T", "--weights -1 --offset 3 --target y"])
def test_an_exposure_and_weights(run, flags):
    status, x, note = run(f"{flags} --loss poisson --intercept")
    levels = np.log((N * Y).sum(1) / (N * np.exp(T)).sum(1))
    np.testing.assert_allclose(x, [levels[1] - levels[0], levels[0]], atol=1e-6)
    assert status == 0 and "1 features" in note
    assert "labels from column 2 ('y'), weights from column 4 ('n'), offset from column 3" in note


def test_proportions(run):
    x = run("--weights n --loss binomial", "a,y,n\n1,0.5,2\n1,0.25,4\n")[1]
    np.testing.assert_allclose(x, [np.log(2 / 4)], atol=1e-6)


def test_a_width(run):
    x = run("--loss huber --width 3", "a,y\n1,0\n1,0\n1,100\n")[1]
    np.testing.assert_allclose(x, [1.5], atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "table", "message"),
    [
        ("--weights nn", TABLE, "did you mean 'n'"),
        ("--offset 9", TABLE, "--offset is 9"),
        ("--weights n --target 4", TABLE, "and --weights are both column 4 ('n')"),
        ("--weights 1", "1,2\n3,4\n", "no column is left for a feature"),
        ("--weights w", "a,y,w\n1,2,3\n1,2,\n", "line 3, column 3 ('w')"),
        ("--weights w", "a,y,w\n1,2,3\n1,3,-1\n", "non-negative"),
        ("--weights w", "a,y,w\n1,2,3\n1,3,ten\n", "'ten' is not a number\n"),
        ("--target y", "a,y,w\n1,2,3\n1,3,ten\n", "encode this column as numbers, or remove it"),
        ("--weights 1", "1 1:2\n-1 2:1\n", "--weights does not apply to a LIBSVM file"),
        ("--offset t --target y --loss multinomial", TABLE, "changes nothing"),
        ("--width 2", TABLE, "--width needs --loss"),
        ("--width 2 --loss squared", TABLE, "width belongs to"),
        ("--loss binomial", TABLE, "proportions from 0 to 1"),
    ],
)
def test_a_bad_column_is_named(run, flags, table, message):
    status, _, err = run(flags, table)
    assert status == 2 and message in err


def printed(tmp_path, capsys, content, *flags):
    (path := tmp_path / "data").write_text(content)
    assert main(["solve", str(path), *flags]) == 0
    return [line.split() for line in capsys.readouterr().out.splitlines()[2:-1]]


def test_each_coefficient_is_beside_its_columns_name(tmp_path, capsys):
    table = 'age,y,n,"do\nse"\n1,3,1,0\n2,8,2,1\n3,7,1,0\n4,15,3,2\n'
    flags = ["--target", "y", "--weights", "n", "--intercept"]
    rows = printed(tmp_path, capsys, table, *flags)
    assert rows == [["age", "2"], [repr("do\nse"), "3"], ["(intercept)", "1"]]
    assert printed(tmp_path, capsys, "2,1,0\n3,0,1\n5,1,1\n", "--target", "1") == [
        ["column", "2", "2"],
        ["column", "3", "3"],
    ]


def test_a_wide_sparse_file_shows_the_features_in_use_by_its_own_indices(tmp_path, capsys):
    rows = printed(tmp_path, capsys, "2 3:1\n-1.5 700:1\n4 3:2\n")
    assert rows[:2] == [["feature", "3", "2"], ["feature", "700", "-1.5"]]
    assert " ".join(rows[2]) == "The other 698 are 0"


def test_the_classes_head_their_coefficients(tmp_path, capsys):
    table = "a,kind\n1,cat\n1,cat\n1,dog\n1,dog\n1,dog\n1,dog\n"
    assert printed(tmp_path, capsys, table) == [["for", "dog"], ["a", f"{np.log(2):.6g}"]]
    head, (_, *x) = printed(tmp_path, capsys, table + "1,emu\n1,emu\n")
    assert head == ["cat", "dog", "emu"]
    np.testing.assert_allclose(np.diff(np.array(x, float)), [np.log(2), -np.log(2)], atol=1e-5)
