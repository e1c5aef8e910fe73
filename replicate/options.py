"""The options that take one of a fixed set of words.

Each type is the one list of its values: for editors, for the check at run time (`get_args`), and for the command.
"""

from collections.abc import Sequence
from typing import Literal

# Data and its declaration
BootstrapStages = Literal["first", "all"]
Center = Literal["estimate", "mean"]
FileFormat = Literal[
    "csv",
    "tsv",
    "fixed",
    "parquet",
    "arrow",
    "xlsx",
    "xls",
    "ods",
    "dta",
    "sav",
    "por",
    "sas7bdat",
    "xpt",
    "rds",
    "rda",
]
DecimalMark = Literal[".", ","]
ExampleName = Literal["households", "soybean", "agencies", "weighting", "studies", "sql"]
MissingWeights = Literal["error", "zero"]
NegativeWeights = Literal["error", "keep"]
Lonely = Literal["error", "certainty", "center", "average", "collapse"]
PpsMethod = Literal["brewer", "hartley-rao", "poisson"]
SamplerPps = Literal["joint", "brewer", "hartley-rao"]
ReplicateMethod = Literal["brr", "jk1", "jk2", "jkn", "sdr", "bootstrap"]
SamplingVariance = Literal["mean", "first"]

# Estimates and tests
ChiSquareKind = Literal["pearson", "likelihood_ratio"]
ProportionInterval = Literal["logit", "wald", "wilson", "beta"]
PublishedKind = Literal["estimate", "proportion", "total"]
QuantileInterval = Literal["woodruff", "replicate"]
QuantileRule = Literal["math", "school", "hf4", "hf5", "hf6", "hf7", "hf8", "hf9"]
RankScores = Literal["wilcoxon", "kruskal_wallis", "van_der_waerden", "median"]
Ties = Literal["efron", "breslow"]
TestMethod = Literal[
    "unadjusted",
    "rao_scott_1",
    "rao_scott_2",
    "rao_scott_f",
    "wald_f",
    "adjusted_wald_f",
    "dispersion_f",
    "fay",
    "rao_scott_corrected",
    "fay_corrected",
    "t",
]
TestMethods = Literal["all"] | TestMethod | Sequence[TestMethod] | None
VarianceName = Literal["replication", "linearization"]

# Models
Correction = Literal["fuller", "morel"]
FamilyName = Literal["gaussian", "binomial", "poisson", "gamma", "negative_binomial"]
KottForm = Literal["stratified", "unstratified"]
WlsLink = Literal["identity", "log", "logit", "probit", "cloglog"]
LinkName = Literal[WlsLink, "inverse"]

# Weighting and population estimates
DistanceName = Literal["linear", "raking", "logit"]
Flow = Literal["emigrants", "net_migration"]
ReportPart = Literal["steps", "controls", "cells", "variation"]

# Results and their output
Adjustment = Literal["holm", "bonferroni", "benjamini_hochberg"]
CategoricalSummary = Literal["n_percent", "percent_se", "percent_ci"]
ContinuousSummary = Literal["mean_se", "mean_sd", "mean_ci", "median"]
Summary = Literal[ContinuousSummary, CategoricalSummary]
Uncertainty = Literal["se", "interval", "none"]
Dialect = Literal["duckdb", "postgres", "spark", "snowflake", "bigquery", "trino"]
IntervalFamily = Literal["statistic", "all"]
IntervalScale = Literal["logit", "log", "sqrt", "plain"]
OutputFormat = Literal["table", "csv", "json", "parquet", "xlsx", "markdown", "html", "latex", "docx"]
ReliabilityStandard = Literal["nchs"]
Shares = Literal["cell", "row", "column"]
SimultaneousMethod = Literal["bonferroni", "scheffe", "quesenberry_hurst_1", "quesenberry_hurst_2"]
