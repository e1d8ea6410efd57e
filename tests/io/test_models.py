from pathlib import Path

import pytest

import fieldfit as ff


def test_the_stored_example_opens():
    path = Path(__file__).parents[1] / "stored" / "model-format-1.json"
    assert ff.load_model(path) == ff.Matern(0.5, 8, 25000, 0.01, 2, 150)


@pytest.mark.parametrize(
    "model",
    [ff.Matern(1 / 3, 0.1, 1e-7, 0), ff.Spherical(range=2, ratio=None), ff.Matern(50, 1, 1e-9, 0)],
)
def test_round_trip(tmp_path, model):
    ff.save_model(tmp_path / "m.json", model)
    assert ff.load_model(tmp_path / "m.json") == model


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "cannot be read"),
        ("[]", "not a saved model"),
        ('{"format_version": 3}', "upgrade"),
        ('{"format_version": 1, "model": {"family": "os.system"}}', "family"),
        ('{"format_version": 1, "model": {"family": "spherical", "nu": 1}}', "no parameter 'nu'"),
        ('{"format_version": 1, "model": {"family": "matern", "range": "9"}}', "range"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(ff.InputError, match=cause):
        ff.load_model(tmp_path / "m.json")
