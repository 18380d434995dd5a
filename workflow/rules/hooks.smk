# What happens before the first job and after the last.


onstart:
    announce_devices()


onerror:
    report_unused_gpus()


onsuccess:
    report_unused_gpus()
    if workflow.dag and any(job.rule.name in ("all", "summary", "gather") for job in workflow.dag.jobs):
        logger.warning(Path("results/verdicts.txt").read_text())
