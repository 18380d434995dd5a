rule draw:
    """Draw one figure from stores and tables."""
    input:
        unpack(lambda w: FIGURES[w.figure].inputs),
        judged=lambda w: figures.judged_by(PLAN, FIGURES[w.figure]),
    output:
        png=report(
            "results/figures/{figure}.png",
            caption="../report/figure.rst",
            category=lambda w: FIGURES[w.figure].experiment or "Checks",
            labels={"figure": "{figure}"},
        ),
        pdf="results/figures/{figure}.pdf",
    log:
        "results/logs/figures/{figure}.log",
    benchmark:
        "results/timings/figures/{figure}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/plotting.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    params:
        drawer=lambda w: canonical(FIGURES[w.figure].drawer),
        options=lambda w: canonical(FIGURES[w.figure].options),
        style=canonical(SETTINGS.figures),
        tolerance=canonical(recorded.tolerance(SETTINGS)),
        caption=lambda w: FIGURES[w.figure].caption,
    script:
        "../scripts/figure.py"


rule force_curves:
    """Tabulate the pair force."""
    output:
        curves=directory("results/force.zarr"),
    log:
        "results/logs/force.log",
    benchmark:
        "results/timings/force.tsv"
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    params:
        attributes=canonical(PLAN.force),
    script:
        "../scripts/force.py"


rule movie_frames:
    """Evaluate a finely sampled stretch of held-out trajectory."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        model=model_of,
    output:
        movie=directory("results/{experiment}/{case}/movie.zarr"),
    log:
        "results/logs/movie_frames/{experiment}/{case}.log",
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(evaluation_cost),
        runtime=minutes(evaluation_cost),
        gpu=1,
    params:
        simulation=lambda w: canonical(case_of(w).simulation),
        split=lambda w: canonical(case_of(w).split),
        movie=lambda w: canonical(experiment_of(w).movie),
        resolution=lambda w: canonical(PLAN.shown_resolution(w.experiment)),
    script:
        "../scripts/movie_frames.py"


rule film:
    """Encode one movie."""
    input:
        unpack(lambda w: MOVIES[w.experiment].inputs),
        judged=lambda w: figures.judged_by(PLAN, MOVIES[w.experiment]),
    output:
        mp4="results/movies/{experiment}.mp4",
    log:
        "results/logs/movies/{experiment}.log",
    conda:
        "../../envs/plotting.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    params:
        drawer=lambda w: canonical(MOVIES[w.experiment].drawer),
        style=canonical(SETTINGS.figures),
        tolerance=canonical(recorded.tolerance(SETTINGS)),
    script:
        "../scripts/movie.py"
