rule _export_frames:
    """Evaluate the frames that `export.frames` asks for."""
    input:
        unpack(inputs(JOBS.export_frames)),
    output:
        fields=directory("results/{experiment}/{case}/exported.zarr"),
    log:
        "results/logs/export_frames/{experiment}/{case}.log",
    conda:
        "../../envs/compute.yaml"
    resources:
        **requests(export_cost, gpus=1),
    params:
        job=described(JOBS.export_frames),
    script:
        "../scripts/export_frames.py"


rule export_case:
    """Write the fields in forms that OVITO opens."""
    input:
        unpack(inputs(JOBS.export_case)),
    output:
        xyz="results/{experiment}/{case}/fields.xyz",
        gsd="results/{experiment}/{case}/fields.gsd",
    log:
        "results/logs/export/{experiment}/{case}.log",
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(analysis_cost),
    params:
        job=described(JOBS.export_case),
    script:
        "../scripts/export.py"


rule _export_table:
    """Write the fields as a table, with a row for each particle in each frame."""
    input:
        unpack(inputs(JOBS.export_table)),
    output:
        table="results/{experiment}/{case}/fields.csv",
    log:
        "results/logs/export_table/{experiment}/{case}.log",
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(analysis_cost),
    params:
        job=described(JOBS.export_table),
    script:
        "../scripts/export.py"
