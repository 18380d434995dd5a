rule summarise_case:
    """Measure one case against the exact identities."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        samples="results/{experiment}/{case}/samples.zarr",
        fields="results/{experiment}/{case}/fields.zarr",
        model=model_of,
        exact=lambda w: stores("exact", [case_of(w)] if experiment_of(w).family == "ring" else []),
        explained=lambda w: stores("explained", [case_of(w)] if case_of(w).physics.observed else []),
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
    threads: 1
    resources:
        mem_mb=memory(analysis_cost),
        runtime=minutes(analysis_cost),
        gpu=0,
    params:
        sources=lambda w: case_of(w).system.files,
    script:
        "../scripts/summarise.py"


rule gather:
    """Join the cases' tables, and pass a verdict on each."""
    input:
        tables=[f"{case.folder}/summary.csv" for case in PLAN.cases_of()],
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
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    params:
        checks=canonical(SETTINGS.checks),
        references=canonical(PLAN.references),
        featured=canonical(FEATURED),
    script:
        "../scripts/gather.py"
