rule evaluate_case:
    """Apply the model to held-out snapshots: a few with each particle's divergence, many with a probe."""
    input:
        unpack(inputs(JOBS.evaluate_case)),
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
    resources:
        **requests(evaluation_cost, gpus=1),
    params:
        job=described(JOBS.evaluate_case),
    script:
        "../scripts/evaluate.py"


rule bound_case:
    """Measure what the model of an observed system explains of the held-out frames, at each lag."""
    input:
        unpack(inputs(JOBS.bound_case)),
    output:
        explained=directory("results/{experiment}/{case}/explained.zarr"),
    log:
        "results/logs/bound/{experiment}/{case}.log",
    benchmark:
        "results/timings/bound/{experiment}/{case}.tsv"
    priority: urgency("evaluate")
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(evaluation_cost, gpus=1),
    params:
        job=described(JOBS.bound_case),
    script:
        "../scripts/bound.py"


rule ground_truth:
    """Solve the ring's stationary Fokker-Planck equation on a grid."""
    input:
        unpack(inputs(JOBS.ground_truth)),
    output:
        exact=directory("results/{experiment}/{case}/exact.zarr"),
    log:
        "results/logs/ground_truth/{experiment}/{case}.log",
    benchmark:
        "results/timings/ground_truth/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.ground_truth),
    script:
        "../scripts/ground_truth.py"


rule phase_plane:
    """Evaluate the ring's model on the grid of its exact solution."""
    input:
        unpack(inputs(JOBS.phase_plane)),
    output:
        plane=directory("results/{experiment}/{case}/plane.zarr"),
    log:
        "results/logs/phase_plane/{experiment}/{case}.log",
    benchmark:
        "results/timings/phase_plane/{experiment}/{case}.tsv"
    priority: urgency("analyse")
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.phase_plane),
    script:
        "../scripts/phase_plane.py"


rule flow_paths:
    """Integrate the dynamics, its time reversal and the probability flow."""
    input:
        unpack(inputs(JOBS.flow_paths)),
    output:
        flow=directory("results/{experiment}/{case}/flow.zarr"),
    log:
        "results/logs/flow/{experiment}/{case}.log",
    benchmark:
        "results/timings/flow/{experiment}/{case}.tsv"
    priority: urgency("evaluate")
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(evaluation_cost, gpus=1),
    params:
        job=described(JOBS.flow_paths),
    script:
        "../scripts/flow.py"


rule attention_rollout:
    """Trace what a transformer attends to."""
    input:
        unpack(inputs(JOBS.attention_rollout)),
    output:
        attention=directory("results/{experiment}/{case}/attention.zarr"),
    log:
        "results/logs/attention/{experiment}/{case}.log",
    benchmark:
        "results/timings/attention/{experiment}/{case}.tsv"
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.attention_rollout),
    script:
        "../scripts/attention.py"
