"""The generators, by the name that a spec gives them."""

from cohortq.generators.base import Generator
from cohortq.generators.declared import DeclaredGenerator
from cohortq.generators.nonpositivity import Nonpositivity
from cohortq.generators.silica import Silica

GENERATORS: dict[str, type[Generator]] = {
    "declared": DeclaredGenerator,
    "nonpositivity": Nonpositivity,
    "silica": Silica,
}
