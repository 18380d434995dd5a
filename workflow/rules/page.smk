rule _clips:
    """Evaluate consecutive frames of each case, for the viewer. One job serves them all, to compile only once."""
    input:
        unpack(inputs(JOBS.clips)),
    output:
        clips=directory("results/{experiment}/clips"),
    log:
        "results/logs/clips/{experiment}.log",
    benchmark:
        "results/timings/clips/{experiment}.tsv"
    priority: 15  # it is long, so it goes before the evaluations
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(clips_cost, gpus=1),
    params:
        job=described(JOBS.clips),
    script:
        "../scripts/clips.py"


rule _page:
    """Put the answers, the viewer, the figures, the tables and the settings into one file."""
    input:
        unpack(inputs(JOBS.page)),
    output:
        page="results/index.html",
    log:
        "results/logs/page.log",
    benchmark:
        "results/timings/page.tsv"
    conda:
        "../../envs/plotting.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.page),
    script:
        "../scripts/page.py"
