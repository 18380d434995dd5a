rule summarise_case:
    """Measure one case against the exact identities."""
    input:
        unpack(inputs(JOBS.summarise_case)),
    output:
        table="results/{experiment}/{case}/summary.csv",
        statistics=directory("results/{experiment}/{case}/statistics.zarr"),
    log:
        "results/logs/summarise/{experiment}/{case}.log",
    benchmark:
        "results/timings/summarise/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(analysis_cost),
    params:
        job=described(JOBS.summarise_case),
    script:
        "../scripts/summarise.py"


rule gather:
    """Join the cases' tables, and pass a verdict on each."""
    input:
        unpack(inputs(JOBS.gather)),
    output:
        summary=report("results/summary.csv", category="Tables", labels={"table": "summary (CSV)"}),
        verdicts=report("results/verdicts.csv", category="Tables", labels={"table": "verdicts (CSV)"}),
        text="results/verdicts.txt",
        headlines="results/headlines.txt",
    log:
        "results/logs/gather.log",
    benchmark:
        "results/timings/gather.tsv"
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.gather),
    script:
        "../scripts/gather.py"
