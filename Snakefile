# eprflow: probability flows and entropy production rates of active matter. Add rules of your own at the end.

from snakemake.utils import min_version

min_version("9.17")


include: "workflow/rules/planning.smk"
include: "workflow/rules/common.smk"
include: "workflow/rules/scheduling.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/train.smk"
include: "workflow/rules/evaluate.smk"
include: "workflow/rules/export.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/summary.smk"
include: "workflow/rules/studies.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/page.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/targets.smk"


rule all:
    default_target: True
    input:
        EVERYTHING,
