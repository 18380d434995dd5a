rule simulate_case:
    """Simulate the replicas of one case."""
    input:
        unpack(inputs(JOBS.simulate_case)),
    output:
        trajectory=directory("results/{experiment}/{case}/trajectory.zarr"),
    log:
        "results/logs/simulate/{experiment}/{case}.log",
    benchmark:
        "results/timings/simulate/{experiment}/{case}.tsv"
    wildcard_constraints:
        experiment=experiments_where(imported=False),
    priority: urgency("simulate")
    conda:
        "../../envs/compute.yaml"
    threads: simulation_threads
    resources:
        **requests(simulation_cost, gpus=simulation_gpus),
    params:
        job=described(JOBS.simulate_case),
    script:
        "../scripts/simulate.py"


rule import_case:
    """Read a user's trajectory into a store."""
    input:
        unpack(inputs(JOBS.import_case)),
    output:
        trajectory=directory("results/{experiment}/{case}/trajectory.zarr"),
    log:
        "results/logs/import/{experiment}/{case}.log",
    benchmark:
        "results/timings/import/{experiment}/{case}.tsv"
    wildcard_constraints:
        experiment=experiments_where(imported=True),
    priority: urgency("simulate")
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(simulation_cost),
    params:
        job=described(JOBS.import_case),
    script:
        "../scripts/import_trajectory.py"
