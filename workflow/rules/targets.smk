# A target for each stage, and one for each experiment.

STAGES = {
    "simulate": stores("trajectory"),
    "train": MODELS,
    "evaluate": stores("fields"),
    "maps": stores("maps"),
    "summary": [SUMMARY],
    "figures": JOBS.figure_files(),
    "movies": expand("results/movies/{name}.mp4", name=JOBS.movies),
    "export": [f"{case.folder}/fields.xyz" for case in PLAN.cases_of() if case.physics.has_particles]
    + [f"{case.folder}/fields.csv" for case in PLAN.cases_of() if case.simulation is None],
}
EXPERIMENTS = {
    name: [
        *stores("maps", PLAN.cases_of(name)),
        *(f"{c.folder}/summary.csv" for c in PLAN.cases_of(name)),
        *JOBS.figure_files(name),
    ]
    for name in SETTINGS.active
}

for target, files in (STAGES | EXPERIMENTS).items():

    rule:
        name:
            target
        input:
            files,
