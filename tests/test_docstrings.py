"""`help()` serves every public name: its parameters are named, and its example runs."""

import doctest
import inspect

import pytest

import kapi_sym as ks

RESULTS = ("Spectrum", "Solution", "Fit", "Sweep")  # made by the package, so their attributes are documented instead


def members(public):
    inherited = [base for base in getattr(public, "__mro__", ()) if base.__module__.startswith("kapi_sym")]
    named = {name: member for base in inherited for name, member in vars(base).items() if not name.startswith("_")}
    return [getattr(public, name) for name, member in named.items() if isinstance(member, property) or callable(member)]


@pytest.mark.parametrize("name", ks.__all__)
def test_help_names_the_parameters_and_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(ks, name)
    assert ">>>" in public.__doc__
    if (
        callable(public)
        and name not in RESULTS
        and not issubclass(public if inspect.isclass(public) else int, Exception)
    ):
        assert not [parameter for parameter in inspect.signature(public).parameters if parameter not in public.__doc__]
    for documented in (public, *members(public)):
        text = inspect.getdoc(documented)
        assert text, documented
        examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
        assert not doctest.DocTestRunner().run(examples).failed
