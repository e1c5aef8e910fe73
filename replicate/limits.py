"""Sizes above which a request is refused before it exhausts the machine. docs/evidence/performance.md lists them."""

from replicate.errors import ReplicateError

NUMBERS = 200_000_000  # in one table of totals, factors or covariances
RESULT_ROWS = 10_000_000
DIFFERENCES = 200_000  # of one result
TABLE_CELLS = 2_500  # in a tested table, whose covariance is inverted
COEFFICIENTS = 1_000  # columns of a model matrix
SETTINGS = 10_000  # of the columns in a prediction or a margin
PROBABILITIES = 10_000  # of one quantile
STATISTIC_PARTS = 2_000  # statistics in the arithmetic of one
STATISTIC_DEPTH = 100  # of brackets, conditions and aliases around a statistic
COMMAND_TEXT = 200_000  # characters of one statistic, step or the like, as it is typed in a shell or a recipe
RESPONSE_LEVELS = 100  # since the work grows faster than their square
SAMPLES = 2_000  # independent ones, in one file
REPLICATES = 20_000  # of BRR, the bootstrap and successive differences, and of any kind as columns
PPS_STRATUM = 3_000  # units with unequal probabilities, whose matrix generalized replication decomposes
FRAME_WEIGHTS = 1_000_000_000  # rows x replicates held in one frame
REWEIGHTED = 20_000_000_000  # values x replicates, where a statistic visits each value in each replicate

# Of what a user writes. docs/reference/expressions.md lists these.
EXPRESSION_LENGTH = 200_000  # characters of an expression or a formula
EXPRESSION_PARTS = 5_000  # operations in one expression
EXPRESSION_DEPTH = 50  # operations inside each other
CHAINED_CALLS = 500  # of with_columns, on rows that are not in memory
CHAINED_IN_SQL = 40  # columns that are each derived from the last, which one query writes inside each other
BANDS = 500
FORMULA_TERMS = 1_000  # once its products and powers are expanded
INTERACTION = 20  # factors in one term
INTERACTING_CATEGORIES = 8
DEGREE = 30  # of a polynomial or a spline
BASIS_COLUMNS = 200  # of one spline

# In a database. docs/reference/warehouses.md lists these.
UPLOADED_FACTORS = 10_000_000  # PSUs x replicates that go with one query
FACTORS_IN_TEXT = 200_000  # PSUs x replicates in a standalone query
FPC_WEIGHTS_IN_TEXT = 5_000  # strata or PSUs whose weights N/n a query spells out
QUERY_BYTES = dict.fromkeys(["bigquery", "snowflake", "trino"], 1_000_000)  # of a standalone query
FETCHED_LEVELS = 20_000  # distinct values of one column
OVERLAPPING_DOMAINS = 8  # whose patterns are counted; with more, a contrast's degrees of freedom are a lower bound

# Not a limit: work that can be split is done in blocks of this many numbers.
BLOCK = 16_000_000


def require_within(size: int, limit: int, what: str, way_out: str) -> None:
    if size > limit:
        raise ReplicateError(f"{what}: {size:,}, above the limit of {limit:,}. {way_out}")
