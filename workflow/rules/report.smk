report: "../report/workflow.rst"


rule report_pages:
    """Lay out the tables that `make report` shows beside the figures."""
    input:
        unpack(inputs(JOBS.report_pages)),
    output:
        summary=report("results/report/summary.html", category="Tables", labels={"table": "summary"}),
        verdicts=report("results/report/verdicts.html", category="Tables", labels={"table": "verdicts"}),
        settings=report("results/report/settings.html", category="Tables", labels={"table": "settings"}),
        run_times=report("results/report/run_times.html", category="Tables", labels={"table": "run times"}),
    log:
        "results/logs/report_pages.log",
    conda:
        "../../envs/analysis.yaml"
    resources:
        **requests(light),
    params:
        job=described(JOBS.report_pages),
    script:
        "../scripts/report_pages.py"
