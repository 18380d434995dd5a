rule score_model:
    """Measure any model on the held-out snapshots of a case."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        model=lambda w: fit_of(w).path,
    output:
        table="results/{experiment}/{case}/scores/{model}.csv",
    log:
        "results/logs/score/{experiment}/{case}/{model}.log",
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(evaluation_cost),
        runtime=minutes(evaluation_cost),
        gpu=1,
    params:
        split=lambda w: canonical(case_of(w).split),
        evaluation=lambda w: canonical(comparison_evaluation(w)),
        sources=lambda w: case_of(w).system.files,
    script:
        "../scripts/score.py"


rule comparison:
    """Compare each default model with its baseline at equal training time."""
    input:
        scores=[score_file(fit.cases[0], fit) for fit in PLAN.fitted("comparison")],
    output:
        table="results/comparison.csv",
    log:
        "results/logs/comparison.log",
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    script:
        "../scripts/comparison.py"


rule retrain:
    """Measure how much gain the transferred model loses to one trained afresh, and how much once it has adapted."""
    input:
        transferred=[f"{case.folder}/summary.csv" for case in retrained_cases()],
        retrained=[score_file(*pair) for pair in zip(retrained_cases(), PLAN.fitted("retrain"))],
        adapted=[score_file(*pair) for pair in zip(retrained_cases(), PLAN.fitted("adapt"))],
    output:
        table="results/retrain.csv",
    log:
        "results/logs/retrain.log",
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    script:
        "../scripts/retrain.py"
