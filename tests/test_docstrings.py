"""The examples in the public docstrings, on the small tank."""

import doctest
import inspect

import pytest
import tank

import kmhe

FUNCTIONS = [kmhe.fit, kmhe.load] + [
    member
    for owner in (kmhe.Model, kmhe.Estimator)
    for name, member in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_each_argument_is_described_and_the_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank.model().save("plant.kmhe")
    text = inspect.getdoc(function)
    assert all(f"    {name}: " in text for name in inspect.signature(function).parameters if name != "self")
    assert "Raises:" in text and ("Returns:" in text or inspect.signature(function).return_annotation is None)
    names = {"kmhe": kmhe, "model": tank.model(), "history": tank.record(600, 0), "today": tank.record(50)}
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, function.__name__, None, 0))
    assert results.attempted and not results.failed
