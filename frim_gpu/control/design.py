"""The one route from what the mirrors are to a law: choose the region, fit, and check stability."""

import warnings
from dataclasses import replace
from functools import partial

from frim_gpu.control.calibration.registration import Registration, unregistered, with_modes
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.fit.dense import dense_law
from frim_gpu.control.fit.field import Field
from frim_gpu.control.fit.outer_loops import low_modes_of, with_slow_commands
from frim_gpu.control.fit.pupil import Pupil
from frim_gpu.control.fit.stability import StabilityCheck
from frim_gpu.control.mirror_model import MirrorModel
from frim_gpu.control.settings import Settings
from frim_gpu.law.operators import Interaction, Operator, Operators
from frim_gpu.system.measurement import MeasurementModel


def design_law(
    estimator: Estimator, mirrors: MirrorModel, settings: Settings, vibration: bool
) -> tuple[Operators, Registration | None]:
    """Return a law that is stable on the mirrors, and the report on any measured matrix."""
    model = estimator.measurement
    if (vibration or mirrors.slow) and not mirrors.feedback:
        raise ValueError("vibration and offload need feedback: a sensor that sees the mirror")
    region = Field(estimator) if _needs_field(model, mirrors) else Pupil(estimator)
    law, report = _stable_law(model, region, mirrors, settings)
    if mirrors.slow:
        law = with_slow_commands(law, mirrors.slow, region.exact_estimate)
        report = report and with_modes(report, mirrors.slow.time_constants > 0)
    if vibration:
        law = law._replace(low_modes=low_modes_of(law, model, region.exact_estimate))
    return law, report


def _stable_law(
    model: MeasurementModel, region: Field | Pupil, mirrors: MirrorModel, settings: Settings
) -> tuple[Operators, Registration | None]:
    estimate = partial(region.estimate, None)
    truth = mirrors.measured if mirrors.feedback else None
    check = StabilityCheck(model, truth, estimate, settings)

    def connected(law: Operators) -> Operators:
        """Give the law the D that its sensors have."""
        if not mirrors.feedback:
            unseen = Interaction(Operator.zero(len(model.noise), law.fitting.fit.shape[0]))
            return law._replace(interaction=unseen, bias_projector=None)
        if mirrors.interaction is None:
            return law
        if difference := region.disagreement(law, mirrors):
            warnings.warn(
                f"the mirror and the interaction matrix disagree by {difference:.0%}, so the "
                "commands can run away; PseudoOpenLoop.from_interaction makes them agree",
                stacklevel=6,
            )
        return law._replace(interaction=Interaction(Operator.of(mirrors.interaction)))

    report = mirrors.registration
    was_tried = False
    for law in map(connected, region.laws(mirrors)):
        if stable := check.made_stable(law):
            return stable, report
        was_tried = True
    if mirrors.measured and report:
        if report.local and (was_tried or not mirrors.measured.is_small):
            reason = "no local fit is both good and stable on the matrix"
            report = unregistered(mirrors.measured.seen, reason)
        arguments = mirrors.measured, report.alive, mirrors.truncation
        law = dense_law(model, *arguments, region.surfaces, region.areas)
        fitting = replace(law.fitting, reading=region.reading, lifting=region.lifting)
        law = connected(law._replace(fitting=fitting))
        if stable := check.made_stable(law):
            return stable, report
    # D is now the truth, so what is left is a plain filter.
    warnings.warn(
        "the loop would not be stable with its bias integrator, so it has none, and leaves part of "
        "a static aberration",
        stacklevel=5,
    )
    return law._replace(bias_projector=None), report


def _needs_field(model: MeasurementModel, mirrors: MirrorModel) -> bool:
    """Whether the solver's phase is not all that the mirrors must correct."""
    layouts = mirrors.layouts
    if not model.problem:
        if len(layouts) > 1:
            raise TypeError(
                "several mirrors need a Tomography; with one sensor, use from_interaction"
            )
        return False
    if len(model.shape) > 2 and not (layouts or mirrors.measured):
        raise ValueError(
            "a fit over several directions needs a Mirror, or a list of them; with a matrix or "
            "with none, give one direction, or average=True"
        )
    if len(model.shape) > 2 or len(layouts) > 1:
        return True
    if mirrors.measured:  # Several stars never find a mirror just in the pupil, or on its nodes.
        return not model.is_single
    return any(layout.height for layout in layouts)
