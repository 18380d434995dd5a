rule train_model:
    """Fit one model to the training part of its cases."""
    input:
        trajectories=lambda w: stores("trajectory", fit_of(w).cases),
        start=lambda w: [fit.path for fit in [PLAN.planned_start(fit_of(w))] if fit],
    output:
        model=directory("results/models/{model}"),
    log:
        "results/logs/train/{model}.log",
    benchmark:
        "results/timings/train/{model}.tsv"
    priority: urgency("train")
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(training_cost),
        runtime=minutes(training_cost),
        gpu=SETTINGS.training_gpus,
    params:
        split=lambda w: canonical(fit_of(w).cases[0].split),
        model=lambda w: canonical(fit_of(w).model),
        training=lambda w: canonical(fit_of(w).training),
        seed=lambda w: canonical(fit_of(w).seed),
        sources=lambda w: fit_of(w).cases[0].system.files + PLAN.user_start(fit_of(w)),
    script:
        "../scripts/train.py"
