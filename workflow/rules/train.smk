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
