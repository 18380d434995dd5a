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
    """Evaluate the transferred model on a case, and solve for its last layer afresh on the case's other replicas."""
    input:
        unpack(inputs(JOBS.refit)),
    output:
        model=directory("results/models/{experiment}.refitted.{case}"),
        fields=directory("results/{experiment}/{case}/transferred/fields.zarr"),
        samples=directory("results/{experiment}/{case}/transferred/samples.zarr"),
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
