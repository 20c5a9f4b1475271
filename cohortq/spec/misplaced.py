"""Keys typed under the wrong heading. A table of the user's own names takes them without an error."""

from collections.abc import Collection, Mapping

from cohortq.common.notes import Note, warning
from cohortq.spec.schema import Data, Simulation, Spec
from cohortq.spec.words import words_of


def misplaced_keys(spec: Spec, keys_of_analyses: Mapping[str, Collection[str]]) -> list[Note]:
    """A name that is also a key, and that nothing in the spec uses, was most likely meant as that key."""
    used = words_of(spec)
    of_any_analysis = {key for keys in keys_of_analyses.values() for key in keys}
    tables: list[tuple[str, Collection[str], str, Collection[str]]] = [
        ("data.derive", spec.data.derive, "[data]", Data.model_fields),
        ("terms", spec.terms.keys() - of_any_analysis, "[data]", Data.model_fields),
        ("terms", spec.terms, "an analysis", of_any_analysis),
    ]
    for name, given in spec.analyses.items():
        terms = given.get("terms", {})
        tables.append((f"analyses.{name}.terms", terms, f"[analyses.{name}]", keys_of_analyses[name]))
    if spec.simulation is not None and spec.simulation.generator in ("declared", "fitted"):
        parameters = spec.simulation.parameters
        tables.append(("simulation.parameters", parameters, "[simulation]", Simulation.model_fields))
        tables.append(("simulation.parameters", parameters, "the top of the file", ["seed"]))
    return [
        warning(
            f"'{name}' stands under [{table}], where it is only a name that nothing uses. If it is meant as the key "
            f"`{name}`, it has no effect there: move it to {home}."
        )
        for table, names, home, keys in tables
        for name in sorted(names)
        if name in keys and name not in used
    ]
