rule _export_frames:
    """Evaluate the frames that `export.frames` asks for."""
    input:
        trajectory="results/{experiment}/{case}/trajectory.zarr",
        model=model_of,
    output:
        fields=directory("results/{experiment}/{case}/exported.zarr"),
    log:
        "results/logs/export_frames/{experiment}/{case}.log",
    conda:
        "../../envs/compute.yaml"
    threads: 1
    resources:
        mem_mb=memory(export_cost),
        runtime=minutes(export_cost),
        gpu=as_evaluation,
    params:
        export=lambda w: canonical(experiment_of(w).export),
        resolutions=lambda w: canonical(case_of(w).evaluation.resolutions),
    script:
        "../scripts/export_frames.py"


rule export_case:
    """Write the fields in forms that OVITO opens."""
    input:
        fields=exported_fields,
    output:
        xyz="results/{experiment}/{case}/fields.xyz",
        gsd="results/{experiment}/{case}/fields.gsd",
    log:
        "results/logs/export/{experiment}/{case}.log",
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(analysis_cost),
        runtime=minutes(analysis_cost),
        gpu=0,
    script:
        "../scripts/export.py"


rule _export_table:
    """Write the fields as a table, with a row for each particle in each frame."""
    input:
        fields=exported_fields,
    output:
        table="results/{experiment}/{case}/fields.csv",
    log:
        "results/logs/export_table/{experiment}/{case}.log",
    conda:
        "../../envs/analysis.yaml"
    threads: 1
    resources:
        mem_mb=memory(analysis_cost),
        runtime=minutes(analysis_cost),
        gpu=0,
    script:
        "../scripts/export.py"
