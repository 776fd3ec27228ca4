"""Words the note on an output or an eigenvalue that meets tol only relative to something larger than itself."""

from kapi_sym.tolerances import ERROR_BOUND_FACTOR, NOISE_FACTOR


def near_zero_note(subject: str, size: float, error: float, tol: float, reference: str, remedy: str) -> str:
    """Return a note on a number of magnitude `size` with an absolute `error`, or "" if it has the promised digits.

    `subject` names the number, and `reference` names what it is small beside. `remedy` is the advice for a number that
    has no correct digit.
    """
    if size <= NOISE_FACTOR * error:
        return f"{subject} cannot be told from zero, since its error is about {error:.1g}; {remedy}"
    if error > ERROR_BOUND_FACTOR * tol * size:
        return (
            f"{subject} is near zero compared with {reference}, "
            f"and its relative error is about {error / size:.1g}; tighten tol for more digits"
        )
    return ""
