rule _clips:
    """Evaluate consecutive frames of each case, for the viewer. One job serves them all, to compile only once."""
    input:
        trajectories=lambda w: stores("trajectory", PLAN.viewed(w.experiment)),
        models=lambda w: [PLAN.fits[case.model].path for case in PLAN.viewed(w.experiment)],
    output:
        clips=directory(clips_of("{experiment}")),
    log:
        "results/logs/clips/{experiment}.log",
    benchmark:
        "results/timings/clips/{experiment}.tsv"
    priority: 15  # it is long, so it goes before the evaluations
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(clips_cost),
        runtime=minutes(clips_cost),
        gpu=as_evaluation,
    params:
        cases=lambda w: canonical(recorded.clip_settings(PLAN, w.experiment)),
        viewer=lambda w: canonical(experiment_of(w).viewer),
    script:
        "../scripts/clips.py"


rule _page:
    """Put the answers, the viewer, the figures, the tables and the settings into one file."""
    input:
        summary="results/summary.csv",
        figures=[f"results/figures/{name}.png" for name in FIGURES],
        fields=stores("fields", PLAN.viewed()),
        clips=[clips_of(name) for name in SETTINGS.active if PLAN.viewed(name)],
    output:
        page=PAGE,
    log:
        "results/logs/page.log",
    benchmark:
        "results/timings/page.tsv"
    conda:
        "../../envs/plotting.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    params:
        featured=canonical(FEATURED),
        captions=canonical([[picture.experiment, picture.caption] for picture in FIGURES.values()]),
        viewed=canonical([recorded.viewed(case) for case in PLAN.viewed()]),
        settings=lambda w: canonical(recorded.settings_shown(SETTINGS)),
    script:
        "../scripts/page.py"
