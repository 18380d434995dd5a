rule map_case:
    """Average the fields over the cells of a grid."""
    input:
        samples="results/{experiment}/{case}/samples.zarr",
    output:
        maps=directory("results/{experiment}/{case}/maps.zarr"),
    log:
        "results/logs/maps/{experiment}/{case}.log",
    benchmark:
        "results/timings/maps/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(analysis_cost),
        runtime=minutes(analysis_cost),
        gpu=0,
    params:
        maps=lambda w: canonical(experiment_of(w).maps),
    script:
        "../scripts/maps.py"


rule profile_case:
    """Average the fields against radius, local density or distance to the interface."""
    input:
        samples="results/{experiment}/{case}/samples.zarr",
    output:
        profiles=directory("results/{experiment}/{case}/profiles.zarr"),
    log:
        "results/logs/profiles/{experiment}/{case}.log",
    benchmark:
        "results/timings/profiles/{experiment}/{case}.tsv"
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(analysis_cost),
        runtime=minutes(analysis_cost),
        gpu=0,
    script:
        "../scripts/profiles.py"
