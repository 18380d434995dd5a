rule simulate_case:
    """Simulate the replicas of one case."""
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
        mem_mb=memory(simulation_cost),
        runtime=minutes(simulation_cost),
        gpu=lambda w: int(case_of(w).simulation.backend == "jax"),
    params:
        attributes=lambda w: canonical(case_of(w).attributes),
        simulation=lambda w: canonical(case_of(w).simulation),
        sources=lambda w: case_of(w).system.files,
    script:
        "../scripts/simulate.py"


rule import_case:
    """Read a user's trajectory into a store."""
    input:
        simulated=lambda w: [path for path in data_files(w) if path in stores("trajectory")],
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
    threads: 1
    resources:
        mem_mb=memory(simulation_cost),
        runtime=minutes(simulation_cost),
        gpu=0,
    params:
        attributes=lambda w: canonical(case_of(w).attributes),
        data=lambda w: canonical(recorded.of_reading(experiment_of(w).data)),
        sources=lambda w: data_files(w),
    script:
        "../scripts/import_trajectory.py"
