"""What a plan has chosen, as JSON, so that a resumed run treats its tiles as the first one did."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from invgd.imaging.best import Refinement
from invgd.imaging.deblurring import Deblurring
from invgd.imaging.photon_deblurring import PhotonDeblurring
from invgd.imaging.recipe import Recipe
from invgd.noise import Noise
from invgd.noise.curve import Curve
from invgd.noise.defects import DefectRule, Steepness
from invgd.noise.field import Field
from invgd.noise.spectrum import Spectrum
from invgd.operators.psf_flaws import impulse

_STATISTICS = ("level", "unit", "contrast", "colours", "colour_weights")


def choices_of(plan: Recipe) -> dict[str, Any]:
    choices = {
        "noise": asdict(plan.statistics.noise),
        "is_smooth": plan.is_smooth,
        "ground_weight": plan.ground_weight,
        "survey": {name: getattr(plan.statistics, name) for name in _STATISTICS},
        "saturation": plan.saturation,
    }
    if plan.method == "best":
        choices["refinement"] = plan.refinement
    if isinstance(plan, Deblurring):
        choices |= {
            "bounds": plan.bounds,
            "dark": plan.dark,
            "keeps_flux": plan.keeps_flux,
            "is_point": plan.is_sharp,
            "large_tolerance": plan.large_tolerance,
        }
        choices |= {"counts_photons": True} if isinstance(plan, PhotonDeblurring) else {}
        choices |= {"narrowed_psf": plan.psf} if plan.is_narrowed and not plan.is_sharp else {}
    return _plain(choices)


def options_for(choices: dict[str, Any]) -> dict[str, Any]:
    """The arguments with which a recipe surveys the image as it did then."""
    stored = choices["noise"]
    spectrum, rule = stored["spectrum"], stored["rule"]
    for name in ("steepness", "blurred") if rule else ():
        rule = rule | {name: rule[name] and Steepness(*map(float, rule[name]))}
    field = Field(
        stored["sigma"],
        tuple(
            Curve(np.array(curve["levels"]), np.array(curve["variances"]), curve["slope"])
            for curve in stored["curves"]
        ),
        spectrum and Spectrum(np.array(spectrum["colours"]), np.array(spectrum["power"])),
        rule and DefectRule(**rule),
        stored["is_rough"],
        tails=tuple(stored.get("tails", (0.0, 0.0))),  # Records of version 2 may lack them.
    )
    options: dict[str, Any] = {"noise": Noise(field.sigma, field=field), "sigma": None}
    if choices.get("bounds") or choices.get("dark"):
        options["bounds"] = (0, None)  # Any pair keeps the channels apart, as they were then.
    elif "bounds" in choices:
        options["bounds"] = None
    return options


def with_choices(plan: Recipe, choices: dict[str, Any]) -> Recipe:
    statistics = replace(plan.statistics, noise=options_for(choices)["noise"].field)
    if found := choices.get("survey"):  # The first records of version 2 have none.
        colours, weights = found["colours"] and np.array(found["colours"]), found["colour_weights"]
        statistics = replace(
            statistics, **found | {"colours": colours, "colour_weights": tuple(weights)}
        )
    is_rule, refinement = isinstance(plan.beta, str), choices.get("refinement")
    plan = replace(
        plan,
        statistics=statistics,
        beta=plan.beta if is_rule else plan.beta * plan.statistics.unit / statistics.unit,
        is_smooth=choices["is_smooth"],
        ground_weight=choices["ground_weight"],
        saturation=choices.get("saturation", plan.saturation),
        refinement=refinement and Refinement(refinement[0], tuple(refinement[1])),
    )
    if not isinstance(plan, Deblurring):
        return plan
    bounds = choices["bounds"] and tuple(np.array(choices["bounds"], float))
    psf = impulse(plan.psf.shape) if choices["is_point"] else plan.psf
    psf = np.array(choices.get("narrowed_psf", psf))
    return replace(
        PhotonDeblurring.of(plan) if choices.get("counts_photons") else plan,
        bounds=bounds,
        dark=choices["dark"] and np.array(choices["dark"]),
        keeps_flux=choices["keeps_flux"],
        psf=psf,
        large_tolerance=choices.get("large_tolerance", 1.9e-3),  # As the first releases had it.
    )


def _plain(value: Any) -> Any:
    """In JSON's types. It has no infinity, so that is written as text."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else value
