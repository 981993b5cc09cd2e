import json

import pytest

from benchmarks import guesses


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
