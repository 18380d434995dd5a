# What happens before the first job and after the last.


def conclusion():
    """The verdicts, the headline numbers and the page's path, as far as the run was asked for them."""
    rules = {job.rule.name for job in workflow.dag.jobs}
    parts = [Path(f"results/{name}.txt").read_text() for name in ("verdicts", "headlines") if "gather" in rules]
    return "\n".join(parts + [f"Open {Path(PAGE).absolute()}"] * ("_page" in rules))


onstart:
    announce_devices()


onerror:
    report_unused_gpus()


onsuccess:
    report_unused_gpus()
    if CONSOLE:
        CONSOLE.conclude()
    if text := conclusion():
        logger.log(logging.INFO if CONSOLE else logging.WARNING, text)
