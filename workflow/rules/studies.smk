rule score_model:
    """Measure any model on the held-out snapshots of a case."""
    input:
        unpack(inputs(JOBS.score_model)),
    output:
        table="results/{experiment}/{case}/scores/{model}.csv",
    log:
        "results/logs/score/{experiment}/{case}/{model}.log",
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(evaluation_cost, gpus=1),
    params:
        job=described(JOBS.score_model),
    script:
        "../scripts/score.py"


rule comparison:
    """Compare each default model with its baseline at equal training time."""
    input:
        unpack(inputs(JOBS.comparison)),
    output:
        table="results/comparison.csv",
    log:
        "results/logs/comparison.log",
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.comparison),
    script:
        "../scripts/comparison.py"


rule retrain:
    """Measure how much gain the transferred model loses to one trained afresh, and how much once it has adapted."""
    input:
        unpack(inputs(JOBS.retrain)),
    output:
        table="results/retrain.csv",
    log:
        "results/logs/retrain.log",
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.retrain),
    script:
        "../scripts/retrain.py"
