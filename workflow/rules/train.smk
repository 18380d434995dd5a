rule train_model:
    """Fit one model to the training part of its cases."""
    input:
        unpack(inputs(JOBS.train_model)),
    output:
        model=directory("results/models/{model}"),
    log:
        "results/logs/train/{model}.log",
    benchmark:
        "results/timings/train/{model}.tsv"
    priority: urgency("train")
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(training_cost, gpus=SETTINGS.training_gpus),
    params:
        job=described(JOBS.train_model),
    script:
        "../scripts/train.py"


rule _refit:
    """Solve for the model's last layer afresh, on the training part of one case."""
    input:
        unpack(inputs(JOBS.refit)),
    output:
        model=directory("results/models/{experiment}.refitted.{case}"),
    log:
        "results/logs/refit/{experiment}/{case}.log",
    benchmark:
        "results/timings/refit/{experiment}/{case}.tsv"
    priority: urgency("refit")
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(refit_cost, gpus=1),
    params:
        job=described(JOBS.refit),
    script:
        "../scripts/refit.py"
