"""The types that always go inline, whatever strategy a call names."""

ATOMS = frozenset({type(None), bool, int, float, complex, str})
