rule map_case:
    """Average the fields over the cells of a grid."""
    input:
        unpack(inputs(JOBS.map_case)),
    output:
        maps=directory("results/{experiment}/{case}/maps.zarr"),
    log:
        "results/logs/maps/{experiment}/{case}.log",
    benchmark:
        "results/timings/maps/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(analysis_cost),
    params:
        job=described(JOBS.map_case),
    script:
        "../scripts/maps.py"


rule profile_case:
    """Average the fields against radius, local density or distance to the interface."""
    input:
        unpack(inputs(JOBS.profile_case)),
    output:
        profiles=directory("results/{experiment}/{case}/profiles.zarr"),
    log:
        "results/logs/profiles/{experiment}/{case}.log",
    benchmark:
        "results/timings/profiles/{experiment}/{case}.tsv"
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(analysis_cost),
    params:
        job=described(JOBS.profile_case),
    script:
        "../scripts/profiles.py"
