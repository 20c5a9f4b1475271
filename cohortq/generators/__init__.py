"""The generators, by the name that a spec gives them."""

from cohortq.generators.base import Generator
from cohortq.generators.declared import DeclaredGenerator
from cohortq.generators.disaster import Disaster
from cohortq.generators.fitted import Fitted
from cohortq.generators.healthy_worker import HealthyWorker
from cohortq.generators.left_filtering import LeftFiltering
from cohortq.generators.nonpositivity import Nonpositivity
from cohortq.generators.silica import Silica

GENERATORS: dict[str, type[Generator]] = {
    "declared": DeclaredGenerator,
    "disaster": Disaster,
    "fitted": Fitted,
    "healthy_worker": HealthyWorker,
    "left_filtering": LeftFiltering,
    "nonpositivity": Nonpositivity,
    "silica": Silica,
}
