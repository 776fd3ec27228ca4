"""A sensor is accepted if any value of the fitted parameters puts it inside the domain."""

from support.problems import stated

from kapi_sym.studies.fit.driver import _configure_fit, _possible_geometries


def test_a_length_that_is_fitted_after_four_other_parameters_still_enlarges_the_domain():
    parameters = dict.fromkeys("abcdL", 1)
    problem = stated("-u_xx = a + b*x + c*x**2 + d*x**3", {"x": (0, "L")}, parameters=parameters)
    problem = _configure_fit(problem, dict.fromkeys(parameters, (0.5, 2)), None, {})
    assert max(geometry.box[0, 1] for geometry in _possible_geometries(problem)) == 2
