import inspect
import json

import pytest

from benchmarks import guesses
from merton_gpu.planning import tuning


@pytest.mark.slow
def test_the_guesses_are_near_what_is_needed_and_another_constant_can_be_tried(tmp_path, capsys):
    def nodes_ratio(*changes):
        guesses.main(["--books", "desk", "--styles", "european", "--count", "5", "-o", str(tmp_path), *changes])
        return float(
            json.loads((tmp_path / "guesses.json").read_text())["rows"][0]["nodes guessed / needed"].split()[0]
        )

    usual = nodes_ratio()
    assert 0.7 < usual < 2.5
    assert 1.7 < nodes_ratio("--set", "SPACE_ERROR=0.048") / usual < 2.3


def test_every_name_can_be_set_and_an_unknown_one_is_refused(capsys):
    names = [name for name in vars(tuning) if name.isupper()]
    changed = {}
    exec(guesses.with_values(inspect.getsource(tuning), {name: str(-k) for k, name in enumerate(names)}), changed)
    assert [changed[name] for name in names] == [-k for k in range(len(names))]
    for setting in ("NO_SUCH_NAME=1", "MARGIN"):
        with pytest.raises(SystemExit):
            guesses.main(["--set", setting])
        assert "--set: " in capsys.readouterr().err
