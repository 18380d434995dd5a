rule draw:
    """Draw one figure from stores and tables."""
    input:
        unpack(inputs(JOBS.draw)),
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
    resources:
        **requests(light),
    params:
        job=described(JOBS.draw),
        caption=lambda w: FIGURES[w.figure].caption,
    script:
        "../scripts/figure.py"


rule force_curves:
    """Tabulate the pair force."""
    input:
        unpack(inputs(JOBS.force_curves)),
    output:
        curves=directory("results/force.zarr"),
    log:
        "results/logs/force.log",
    benchmark:
        "results/timings/force.tsv"
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.force_curves),
    script:
        "../scripts/force.py"


rule movie_frames:
    """Evaluate a finely sampled stretch of held-out trajectory."""
    input:
        unpack(inputs(JOBS.movie_frames)),
    output:
        movie=directory("results/{experiment}/{case}/movie.zarr"),
    log:
        "results/logs/movie_frames/{experiment}/{case}.log",
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(evaluation_cost, gpus=1),
    params:
        job=described(JOBS.movie_frames),
    script:
        "../scripts/movie_frames.py"


rule film:
    """Encode one movie."""
    input:
        unpack(inputs(JOBS.film)),
    output:
        mp4="results/movies/{experiment}.mp4",
    log:
        "results/logs/movies/{experiment}.log",
    conda:
        "../../envs/plotting.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.film),
    script:
        "../scripts/movie.py"
