import os

import pytest
from hypothesis import HealthCheck, settings

from kapi_sym.search import methods

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["KAPI_SYM_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def least_squares(monkeypatch):
    """Keeps a problem on a box from the separable solver."""
    monkeypatch.setattr("kapi_sym.search.methods.separable_task", lambda task: None)


@pytest.fixture(params=["least squares", "separable"])
def only_solver(request, monkeypatch):
    """Runs a test with each solver in turn. Neither gets help from the other where the separable one applies."""
    if request.param == "least squares":
        request.getfixturevalue("least_squares")
        return request.param

    def search_once(task, search, is_best_separable):
        search(methods.separable_task(task) or task)

    monkeypatch.setattr("kapi_sym.studies.steady.search_with_each_solver", search_once)
    monkeypatch.setattr("kapi_sym.studies.modes.search_with_each_solver", search_once)
    return request.param
