# The results' own records decide what runs, in place of Snakemake's dates and metadata (docs/running.md).
# Snakemake has no hook for that, so its DAG is extended. Rules that come after this file are left to Snakemake.

from collections import Counter

import snakemake.dag

from eprflow.provenance import generations, locks, review
from eprflow.provenance.jobs import Job as RecordedJob

RECORDED_RULES = {rule.name for rule in workflow.rules if rule.output}


class RecordedDAG(snakemake.dag.DAG):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.forced_by_user = set(self.forcefiles)  # Snakemake adds those of interrupted jobs, which may be whole
        self.review, self.recorded, self.settled, self.hidden = review.Review(), {}, set(), set()

    def is_forced_by_user(self, job):
        return job.rule in self.forcerules or not self.forced_by_user.isdisjoint(job.output)

    def look_at(self, job):
        logs = [*job.log, *filter(None, [job.benchmark])]
        own = self.recorded[job] = RecordedJob.of(job.rule.name, dict(job.params.items()), job.input, job.output, logs)
        if self.review.is_settled(own, self.is_forced_by_user(job)):
            self.settled.add(job)
        elif missing := [path for path in job.output if not Path(path).exists()]:
            self.reason(job).missing_output.update(missing)
        elif own.outputs[0] in self.review.reasons:
            self.forcefiles.update(job.output)

    async def update_needrun(self, *arguments, **options):
        for level in self.toposorted():
            for job in level:
                if job.rule.name in RECORDED_RULES and job not in self.recorded:
                    self.look_at(job)
        self.hidden = self.settled
        await super().update_needrun(*arguments, **options)
        self.hidden = set()

    def finished(self, job):
        """Snakemake looks for no reason to run a job that it takes for finished."""
        return job in self.hidden or super().finished(job)

    async def postprocess(self, *arguments, check_initial=False, **options):
        if check_initial and SIGNS_LOCKS:
            locks.sign(locks.present() - OTHERS_LOCKS)
        await super().postprocess(*arguments, check_initial=check_initial, **options)
        if check_initial:  # a run is about to start, and holds its lock
            self.explain()
            if not (self.workflow.dryrun or self.workflow.touch):
                self.rearrange()

    def explain(self):
        causes = Counter(" and ".join(changed) for changed in self.review.reasons.values())
        for cause, count in causes.items():
            why = f"{cause} changed" if cause else "nothing says what they were made from"
            logger.info(f"Out of date: the results of {count} job{'s' * (count > 1)}, as {why}.", extra=SHOWN)
        if self.review.kept:
            verb = "would come" if self.workflow.dryrun else "come"
            logger.info(
                f"The results of {len(self.review.kept)} jobs {verb} back from {generations.PREVIOUS}.", extra=SHOWN
            )

    def rearrange(self):
        for job in self.settled.intersection(self.jobs):
            self.review.settle(self.recorded[job], SETTINGS.preset)
        to_run = [job for job in self.needrun_jobs() if job in self.recorded]
        forced = [self.recorded[job] for job in to_run if self.is_forced_by_user(job)]
        if to_run and (count := review.make_way([self.recorded[job] for job in to_run], forced)):
            logger.info(f"Keeping the earlier results of {count} jobs in {generations.PREVIOUS}.", extra=SHOWN)


if workflow.is_main_process:
    if not workflow.output_settings.dryrun and locks.remove_if_orphaned():
        logger.warning("The last run here was killed. Nothing of it is left, so its lock was removed.")
    SIGNS_LOCKS, OTHERS_LOCKS = not workflow.output_settings.dryrun and locks.hold() and LOCAL, locks.present()
    executing = sys.modules[type(workflow).__module__]
    if not issubclass(getattr(executing, "DAG", object), snakemake.dag.DAG):
        sys.exit("eprflow cannot tell what is up to date under this Snakemake: install the version that it pins.")
    executing.DAG = RecordedDAG
