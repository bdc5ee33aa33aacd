import runpy
from pathlib import Path


def test_a_short_run_of_the_fuzzer_finds_nothing(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "fuzz_parser.py"))
    counts, findings = script["fuzz"](tmp_path, list(script["SAMPLES"]), 0, lambda checks, _: checks < 2000)
    assert findings == []
    assert all(counts[name, outcome] for name in script["SAMPLES"] for outcome in ("accepted", "refused"))
