"""The public signatures and docstrings. The examples run on the small tank."""

import doctest
import inspect
import logging
import subprocess
import sys
from dataclasses import fields

import pytest
import tank

import kmhe
from kmhe.live import frames
from kmhe.tables.options import ReadingOptions, reading_options

FUNCTIONS = [kmhe.fit, kmhe.load] + [
    member
    for owner in (kmhe.Model, kmhe.Estimator)
    for name, member in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
]
LEARNED_BY_A_FIT = {"compressed", "longest_still", "units", "schema"}
ONLY_FOR_A_FIT = {"angle", "counter", "keep"}
READING_OPTIONS = {field.name for field in fields(ReadingOptions)} - LEARNED_BY_A_FIT - ONLY_FOR_A_FIT


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_each_argument_is_described_and_the_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("kmhe"), "propagate", False)  # a handler of another test might print notes
    tank.model().save("plant.kmhe")
    text = inspect.getdoc(function)
    assert all(f"    {name}: " in text for name in inspect.signature(function).parameters if name != "self")
    assert "Raises:" in text
    assert "Returns:" in text or inspect.signature(function).return_annotation in (None, "None")
    names = {"kmhe": kmhe, "model": tank.model(), "history": tank.record(600, 0), "today": tank.record(50)}
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, function.__name__, None, 0))
    assert results.attempted and not results.failed


@pytest.mark.parametrize(
    ("function", "other_options"),
    [
        (kmhe.fit, "inputs sensors states time bounds method horizon seed progress period exclude angle counter keep"),
        (kmhe.Model.estimate, "labs lab_delay lab_reported time"),
    ],
    ids=["fit", "estimate"],
)
def test_the_keywords_are_the_reading_options_that_a_user_can_set(function, other_options):
    parameters = inspect.signature(function).parameters.values()
    keywords = {parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}
    assert keywords == READING_OPTIONS | set(other_options.split())


def test_estimate_passes_every_reading_option_on(monkeypatch):
    given = {name: f"my {name}" for name in READING_OPTIONS}
    given |= {"where": {"site": "B"}, "zone": "UTC", "long": "tag,value", "lab_values": "held", "composite": "24h"}
    given |= {"dates": "day-first", "grid": "clock", "unit": "DO=g/L", "rename": "A=DO"}
    given |= {"lab_shift": "-1h", "not_detected": 0.05}
    given["units"] = {"DO": "mg/l"}  # release 0.2.0 took the learned options too
    monkeypatch.setattr(frames, "estimate_frame", lambda *_, options, **__: options)
    assert tank.model().estimate("unread.csv", **given) == reading_options(**given)


def test_the_public_classes_import_no_pandas():
    script = "import sys, kmhe; kmhe.Model, kmhe.fit; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
