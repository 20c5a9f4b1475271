"""The generators, by the name that a spec gives them."""

from cohortq.generators.base import Generator
from cohortq.generators.nonpositivity import Nonpositivity

GENERATORS: dict[str, type[Generator]] = {"nonpositivity": Nonpositivity}
