"""Population estimates between censuses: by components (Verma and Raby 1989) and by regression (Swanson 1989)."""

from replicate.population.closure import closure_summary, error_of_closure
from replicate.population.components import component_method, residual_method
from replicate.population.migration import adult_child_ratio, migration_from_children, net_migration
from replicate.population.regression import RatioCorrelation, ratio_correlation
from replicate.population.stability import stability_test, swanson_r_squared, swanson_se

__all__ = [
    "RatioCorrelation",
    "adult_child_ratio",
    "closure_summary",
    "component_method",
    "error_of_closure",
    "migration_from_children",
    "net_migration",
    "ratio_correlation",
    "residual_method",
    "stability_test",
    "swanson_r_squared",
    "swanson_se",
]
