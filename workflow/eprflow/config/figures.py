"""Which figures and movies the settings call for, and what each is drawn from."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from eprflow.config.plan import Case, Plan
from eprflow.config.stages import BASIS
from eprflow.errors import EprflowError
from eprflow.storage.fields import FEW


@dataclasses.dataclass(frozen=True)
class Picture:
    """A figure or a movie. `drawer` names a function of `eprflow.plotting`, which gets `inputs` and `options`."""

    name: str
    experiment: str | None
    drawer: str
    caption: str
    inputs: dict[str, list[str]]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


def _stores(cases: Sequence[Case], *names: str) -> dict[str, list[str]]:
    return {name: [case.path(name) for case in cases] for name in names}


def _transferred(cases: Sequence[Case]) -> dict[str, list[str]]:
    return {"fields": [case.transferred("fields") for case in cases]}


def _tables(cases: Sequence[Case]) -> dict[str, list[str]]:
    return {"summaries": [f"{case.folder}/summary.csv" for case in cases]}


def _ring(plan: Plan, name: str) -> Iterator[Picture]:
    for figure, stores, caption in [
        ("overview", ["flow", "maps", "plane"], "Trajectories, density, current and the probability flow."),
        ("system_epr", ["maps"], "The system EPR over phase space, weighted by the density."),
        ("decomposition", ["maps", "statistics"], "Current and system EPR, split into their x and g parts."),
        ("pointwise", ["plane"], "Total and system EPR at each point, not weighted by the density."),
    ]:
        yield Picture(f"{name}_{figure}", name, f"ring.{figure}", caption, _stores([plan.featured(name)], *stores))


def _trap(plan: Plan, name: str) -> Iterator[Picture]:
    cases, experiment = plan.cases_of(name), plan.settings.experiments[name]
    sweeps = [
        ("system_epr", ["div_v_g"], "The orientational part of the system EPR"),
        ("total_epr", ["v_g_squared"], "The orientational part of the total EPR, times γ"),
    ]
    if experiment.physics.complete:
        sweeps.append(("translational", ["speed_x", "div_v_x"], "Translational speed and system EPR"))
        sweeps.append(("combined", ["speed", "epr_system"], "The whole current speed and system EPR"))
        caption = "Particles under the dynamics, its time reversal and the probability flow, and their radii."
        yield Picture(f"{name}_flow", name, "trap.flow", caption, _stores([plan.featured(name)], "flow"))
    for figure, quantities, what in sweeps:
        caption = f"{what}: on one snapshot, and averaged over many."
        inputs = _stores(cases, "fields", "maps")
        if "epr_system" in quantities:
            inputs |= _stores(cases, "profiles")
        yield Picture(f"{name}_{figure}", name, "trap.sweep", caption, inputs, {"quantities": quantities})
    caption = "Radial profiles. The bands are two standard errors of sampling, and leave out the model's error."
    yield Picture(f"{name}_radial", name, "trap.radial", caption, _stores(cases, "profiles"))
    if shown := [case for case in cases if plan.attending(case)]:
        caption = "Attention rollout of the paper's transformer, for the outlined particles."
        yield Picture(f"{name}_attention", name, "trap.attention", caption, _stores(shown, "attention"))


def _periodic(plan: Plan, name: str) -> Iterator[Picture]:
    experiment, main = plan.settings.experiments[name], [plan.featured(name)]
    system, view, transferred = experiment.system, experiment.maps.view, plan.cases_of(name, ("transfer",))
    several = {"resolutions": list(experiment.shown.resolutions or experiment.evaluation.resolutions or (0.0,))}
    one = {"resolution": plan.shown_resolution(name)} | view
    caption = "One held-out snapshot, with each particle's orientational current and system EPR."
    yield Picture(name, name, "periodic.snapshot", caption, _stores(main, "fields"), several | view)
    caption = "Means over held-out snapshots, each recentred on its cluster."
    yield Picture(f"{name}_maps", name, "periodic.averaged", caption, _stores(main, "maps"), several)
    caption = "The orientational system EPR against local density and distance to the interface, at each resolution."
    inputs = _stores(main, "profiles") | _tables(main)
    yield Picture(f"{name}_resolution", name, "periodic.against_resolution", caption, inputs)
    sizes = [case for case in transferred if case.system.phi == system.phi]
    large = min(sizes or main, key=lambda case: abs(case.system.n_particles - experiment.shown.flow_at))
    caption = "The orientational current beside the orientations, with a zoom on the interface."
    yield Picture(f"{name}_flow", name, "periodic.flow", caption, _stores([large], "fields"), one)
    if not transferred:
        return
    caption = "One model, unchanged, on larger systems of the same age."
    yield Picture(f"{name}_transfer_n", name, "transfer.snapshots", caption, _transferred(sizes), one)
    swept = (experiment.transfer.phi_at or (system.n_particles,)) if experiment.transfer.phi else ()
    for size in swept:
        inputs = _transferred([case for case in transferred if case.system.n_particles == size])
        # The plain name goes to the smallest size beyond the training one, as in the paper's main text.
        in_main_text = next((other for other in swept if other > system.n_particles), swept[0])
        suffix = "" if size == in_main_text else f"_N{size}"
        caption = f"One model, unchanged, at other packing fractions, for N = {size}."
        yield Picture(f"{name}_transfer_phi{suffix}", name, "transfer.snapshots", caption, inputs, one)
    caption = "Gain, the Stein check and the mean EPR per particle across sizes and packing fractions."
    yield Picture(f"{name}_phase_diagram", name, "transfer.phase_diagram", caption, _tables(transferred))
    if experiment.transfer.refit_replicas:
        # These are the packing fractions that are also retrained, the largest system and the crystal.
        compared = experiment.transfer.retrain_phi or experiment.transfer.phi
        cases = [c for c in transferred if c.system.n_particles in swept[:1] and c.system.phi in compared]
        cases += [case for case in sizes[-1:] + plan.cases_of(name, ("crystal",)) if case not in cases]
        inputs = {"transferred": _transferred(cases)["fields"]} | _stores(cases, "fields") | _tables(cases)
        caption = "The transferred model beside the refitted one, on the same held-out snapshots."
        yield Picture(f"{name}_refit", name, "transfer.refit", caption, inputs, one)


def _is_basis(plan: Plan, name: str) -> bool:
    return plan.settings.experiments[name].model.kind == BASIS


def _has_few_beads(plan: Plan, name: str) -> bool:
    """Return whether the config states a small number of observed particles. The data are not read here."""
    experiment = plan.settings.experiments[name]
    is_stated = "n_particles" in experiment.system.model_fields_set
    return experiment.physics.observed and is_stated and experiment.system.n_particles <= FEW


def _bound(plan: Plan, name: str) -> Picture:
    caption, case = "The held-out bound and its parts; for increments, also against the lag.", plan.featured(name)
    if _is_basis(plan, name) and getattr(case.physics, "evidence", "") == "increments":
        caption = "The bound from steps over one to four frames. The curve is level if the frames resolve the motion."
    elif _is_basis(plan, name):
        caption = "The bound and its parts."
    return Picture(f"{name}_bound", name, "bounds.bound", caption, _tables([case]))


def _series(plan: Plan, name: str) -> Iterator[Picture]:
    yield _bound(plan, name)
    maps = _stores([plan.featured(name)], "maps")
    caption = "The density, the flow and the local EPR, in the coordinates that are most irreversible."
    yield Picture(name, name, "flows.series", caption, maps)
    caption = "Which channels and pairs carry the EPR. The shares are not bounds, and some may be negative."
    yield Picture(f"{name}_channels", name, "channels.shares", caption, maps)


def _particles(plan: Plan, name: str) -> Iterator[Picture]:
    main, one = [plan.featured(name)], {"resolution": plan.shown_resolution(name)}
    view = plan.settings.experiments[name].maps.view
    if main[0].physics.observed:
        yield _bound(plan, name)
    if _has_few_beads(plan, name):
        caption = "The density, the flow and the local EPR. Grey places were never visited."
        yield Picture(name, name, "flows.beads", caption, _stores(main, "maps"))
        return
    caption = f"One {'' if _is_basis(plan, name) else 'held-out '}snapshot, with each particle's species and EPR."
    yield Picture(name, name, "particles.snapshot", caption, _stores(main, "fields"), one | view)
    caption = "Density and mean EPR, for each species."
    yield Picture(f"{name}_maps", name, "particles.averaged", caption, _stores(main, "maps"), one)
    caption = "Where each species is and how much entropy it produces there, and the parts of its EPR."
    inputs = _stores(main, "profiles") | _tables(main)
    yield Picture(f"{name}_profiles", name, "particles.profiles", caption, inputs, one)
    if main[0].physics.velocity and not main[0].physics.observed:
        caption = "Paths, coloured by EPR."
        yield Picture(f"{name}_trails", name, "particles.trails", caption, _stores(main, "movie"), view)


def _general(plan: Plan, name: str) -> Iterator[Picture]:
    caption = "Density and EPR, projected on two coordinates, and the EPR of each particle."
    inputs = _stores([plan.featured(name)], "maps", "fields") | _tables([plan.featured(name)])
    yield Picture(name, name, "flows.overview", caption, inputs)


FAMILIES = {
    "ring": _ring,
    "trap": _trap,
    "periodic": _periodic,
    "particles": _particles,
    "series": _series,
    "general": _general,
}


def _training(plan: Plan) -> Picture:
    fits, sentences = plan.fitted("main", "attention"), []
    if any(fit.model.kind == BASIS for fit in fits):
        sentences.append("What each term of the basis gains over those before it.")
    if any(fit.model.refine for fit in fits):
        sentences.append("A network that refines the basis is shown if it was kept.")
    if any(fit.model.kind != BASIS for fit in fits):
        sentences.append("Losses on training and held-out snapshots.")
    return Picture("training", None, "checks.training", " ".join(sentences), {"models": [fit.path for fit in fits]})


def _pictures(plan: Plan) -> Iterator[Picture]:
    active = plan.settings.active
    for name, experiment in active.items():
        yield from FAMILIES[experiment.family](plan, name)
        if experiment.physics.complete and not experiment.physics.observed:
            caption = "Statistics whose means vanish for the exact score, over held-out snapshots."
            inputs = _stores(plan.cases_of(name, ("train",)), "statistics")
            yield Picture(f"{name}_convergence", name, "checks.convergence", caption, inputs)
    yield _training(plan)
    trained = plan.cases_of(roles=("train",))
    swimmers = [
        case
        for case in trained
        if not (case.physics.observed or case.physics.family == "particles" or case.system.files)
    ]
    crystals = [case for case in plan.cases_of() if "crystal" in case.attributes]
    if exact := [case for case in swimmers if case.physics.complete] + crystals:
        rings = [plan.featured(name) for name, experiment in active.items() if experiment.family == "ring"]
        caption = "Learned against exact: the ring's velocity field, the global EPR, and the crystal's gain."
        yield Picture("validation", None, "checks.validation", caption, _stores(rings, "plane") | _tables(exact))
    if plan.force:
        caption = "The pair force beside the spring with a hard cutoff."
        yield Picture("force_smoothing", None, "checks.force", caption, {"curves": ["results/force.zarr"]})


def judged_by(plan: Plan, picture: Picture) -> list[str]:
    """Return the summaries of the imported cases in a picture. If such a case fails its checks, the picture says so."""
    paths = [path for role in picture.inputs.values() for path in role]
    return [
        f"{case.folder}/summary.csv"
        for case in plan.cases_of()
        if case.simulation is None
        and any(path == plan.fits[case.model].path or path.startswith(f"{case.folder}/") for path in paths)
    ]


def figures(plan: Plan) -> dict[str, Picture]:
    """Return every figure that the plan calls for, by name."""
    pictures: dict[str, Picture] = {}
    for picture in _pictures(plan):
        if pictures.setdefault(picture.name, picture) is not picture:
            raise EprflowError(f"two figures would be named {picture.name!r}: rename an experiment")
    return pictures


def movies(plan: Plan) -> dict[str, Picture]:
    """Return the movie of each experiment that can have one, by the experiment's name."""
    films = {}
    for name, experiment in plan.settings.active.items():
        main = [plan.featured(name)]
        if experiment.family == "ring":
            caption = "The probability flow beside the stochastic dynamics."
            films[name] = Picture(name, name, "ring.film", caption, _stores(main, "flow", "plane"))
        elif experiment.family in ("periodic", "particles") and not experiment.system.trap_stiffness:
            caption = "The particles along a trajectory, coloured by their current or EPR."
            films[name] = Picture(name, name, "periodic.film", caption, _stores(main, "movie"), experiment.maps.view)
    return films
