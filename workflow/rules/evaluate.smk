rule evaluate_case:
    """Apply the model to held-out snapshots: a few with each particle's divergence, many with a probe."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        model=model_of,
    output:
        fields=directory("results/{experiment}/{case}/fields.zarr"),
        samples=directory("results/{experiment}/{case}/samples.zarr"),
    log:
        "results/logs/evaluate/{experiment}/{case}.log",
    benchmark:
        "results/timings/evaluate/{experiment}/{case}.tsv"
    priority: urgency("evaluate")
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(evaluation_cost),
        runtime=minutes(evaluation_cost),
        gpu=1,
    params:
        split=lambda w: canonical(case_of(w).split),
        evaluation=lambda w: canonical(case_of(w).evaluation),
        sources=lambda w: case_of(w).system.files,
    script:
        "../scripts/evaluate.py"


rule bound_case:
    """Measure what the model of an observed system explains of the held-out frames, at each lag."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        model=model_of,
    output:
        explained=directory("results/{experiment}/{case}/explained.zarr"),
    log:
        "results/logs/bound/{experiment}/{case}.log",
    benchmark:
        "results/timings/bound/{experiment}/{case}.tsv"
    priority: urgency("evaluate")
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(evaluation_cost),
        runtime=minutes(evaluation_cost),
        gpu=as_evaluation,
    params:
        split=lambda w: canonical(case_of(w).split),
    script:
        "../scripts/bound.py"


rule ground_truth:
    """Solve the ring's stationary Fokker-Planck equation on a grid."""
    output:
        exact=directory("results/{experiment}/{case}/exact.zarr"),
    log:
        "results/logs/ground_truth/{experiment}/{case}.log",
    benchmark:
        "results/timings/ground_truth/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    params:
        attributes=lambda w: canonical(case_of(w).attributes),
        grid=lambda w: canonical(experiment_of(w).ground_truth),
    script:
        "../scripts/ground_truth.py"


rule phase_plane:
    """Evaluate the ring's model on the grid of its exact solution."""
    input:
        exact="results/{experiment}/{case}/exact.zarr",
        model=model_of,
    output:
        plane=directory("results/{experiment}/{case}/plane.zarr"),
    log:
        "results/logs/phase_plane/{experiment}/{case}.log",
    benchmark:
        "results/timings/phase_plane/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    script:
        "../scripts/phase_plane.py"


rule flow_paths:
    """Integrate the dynamics, its time reversal and the probability flow."""
    input:
        fields="results/{experiment}/{case}/fields.zarr",
        model=model_of,
    output:
        flow=directory("results/{experiment}/{case}/flow.zarr"),
    log:
        "results/logs/flow/{experiment}/{case}.log",
    benchmark:
        "results/timings/flow/{experiment}/{case}.tsv"
    priority: urgency("evaluate")
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(evaluation_cost),
        runtime=minutes(evaluation_cost),
        gpu=1,
    params:
        flow=lambda w: canonical(experiment_of(w).flow),
    script:
        "../scripts/flow.py"


rule attention_rollout:
    """Trace what a transformer attends to."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        model=lambda w: PLAN.attending(case_of(w)).path,
    output:
        attention=directory("results/{experiment}/{case}/attention.zarr"),
    log:
        "results/logs/attention/{experiment}/{case}.log",
    benchmark:
        "results/timings/attention/{experiment}/{case}.tsv"
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(light),
        runtime=minutes(light),
        gpu=0,
    script:
        "../scripts/attention.py"
