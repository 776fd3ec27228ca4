"""The discretisation in space of a time-dependent problem (the method of lines)."""
