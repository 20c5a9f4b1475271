"""Running a study in the calling process, with no database or queue."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from cohortq.common.notes import issue
from cohortq.errors import EstimationError

if TYPE_CHECKING:
    import pandas as pd

    from cohortq.spec.loading import SpecSource


def analyze(
    data: "pd.DataFrame | None", spec: "SpecSource", *, overrides: Mapping[str, Any] | None = None
) -> "pd.DataFrame":
    """The result table that `cohortq run` would give.

    `spec` is the path of a TOML file, or a dict of the same keys. `data` takes the place of its `data.path`;
    pass None to use that path, or for a simulation. `overrides` maps dotted keys to values, as `--set` does.

    Notes on the results are issued as CohortqWarning, or as its subclass CohortqInformation. Bad input raises
    InputError, and an analysis that gives no estimate raises EstimationError.
    """
    # Imported here, because `import cohortq` must stay quick for the command line.
    from cohortq.results.frames import result_frame
    from cohortq.study.preparation import prepare_study
    from cohortq.study.summary import summarise

    study = prepare_study(spec, overrides, data)
    plan = study.plan
    pieces = [(0, 1), *study.chunks()]
    done = {scenario: [plan.run(scenario, *piece) for piece in pieces] for scenario in plan.scenarios}
    while (summary := summarise(study.spec, done.__getitem__)).further:
        for scenario, total in summary.further.items():
            first = done[scenario][-1].first + len(done[scenario][-1].values)
            done[scenario].append(plan.run(scenario, first, total + 1 - first))
    issue([*study.notes, *summary.notes], stacklevel=2)
    if summary.errors:
        raise EstimationError("\n".join(map(str, summary.errors)))
    return result_frame(summary.rows, study.spec.simulation is not None)
