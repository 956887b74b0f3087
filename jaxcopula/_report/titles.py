"""What the report calls each measure and each column, and in which table a measure stands."""

TOPICS = {
    "descriptives": {
        "mean": "Mean",
        "median": "Median",
        "sd": "Standard deviation",
        "skewness": "Skewness",
        "kurtosis": "Kurtosis",
        "zero_share": "Share of zeros",
        "zeros_in_row": "Zeros in a row",
    },
    "levels": {
        "level_share": "Share of a level",
        "level_mean": "Mean within a level",
        "cramers_v": "Cram\N{LATIN SMALL LETTER E WITH ACUTE}r's V",
    },
    "inequality": {
        "gini": "Gini index",
        "p90_p10": "P90 / P10",
        "p90_p50": "P90 / P50",
        "p50_p10": "P50 / P10",
        "top_10_share": "Top 10% share",
        "top_1_share": "Top 1% share",
        "single_period_gini": "Gini index of single periods",
        "equalisation": "Inequality removed by averaging",
    },
    "mobility": {
        "average_spearman": "Spearman's rho by lag",
        "average_shorrocks": "Shorrocks mobility by lag",
        "spearman": "Spearman's rho",
        "kendall": "Kendall's tau",
        "shorrocks": "Shorrocks mobility",
        "zero_to_positive": "From zero to positive",
        "positive_to_zero": "From positive to zero",
        "mean_rank": "Mean rank later",
        "both_low": "Both in the lower tail",
        "both_high": "Both in the upper tail",
    },
    "transitions": {
        "average_transition": "Class transitions by lag",
        "transition": "Class transitions",
    },
    "changes": {
        "log_change_spread": "Log changes: P90 - P10",
        "log_change_skewness": "Log changes: Kelley skewness",
        "log_change_kurtosis": "Log changes: Crow-Siddiqui kurtosis",
        "arc_change_spread": "Arc changes: P90 - P10",
        "arc_change_skewness": "Arc changes: Kelley skewness",
        "arc_change_kurtosis": "Arc changes: Crow-Siddiqui kurtosis",
    },
    "spells": {
        "zero_exit": "Chance of leaving zero",
        "zero_survival": "Spells at zero that last longer",
        "zero_spell_length": "Mean spell at zero",
        "zero_return": "Chance of returning to zero",
        "poverty_exit": "Chance of leaving poverty",
        "poverty_survival": "Spells in poverty that last longer",
        "poverty_spell_length": "Mean spell in poverty",
        "poverty_return": "Chance of returning to poverty",
    },
    "poverty": {"fgt_0": "Poverty rate", "foster_headcount": "Chronically poor"},
}
_TOPIC_OF = {measure: topic for topic, titles in TOPICS.items() for measure in titles}
_HEADINGS = {
    "sd": "SD",
    "r_hat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "limit_95": "95% limit",
    "lower_95": "2.5%",
    "upper_95": "97.5%",
    "p_loo": "Effective parameters",
    "max_pareto_k": "Largest Pareto k",
    "high_k_rows": "Rows with high k",
    "log_likelihood": "Log-likelihood",
    **{name: name.upper() for name in ("cv", "loo", "dic3", "bic", "aic")},
}


def title(measure: str) -> str:
    if measure in _TOPIC_OF:
        return TOPICS[_TOPIC_OF[measure]][measure]
    if measure.startswith("long_run_"):
        return f"{title(measure.removeprefix('long_run_'))} in the long run"
    if measure.endswith("_positive"):
        return f"{title(measure.removesuffix('_positive'))} of positive values"
    name, _, alpha = measure.partition("_")
    return f"{'FGT' if name == 'fgt' else 'Foster'}, alpha {alpha}"


def topic(measure: str) -> str:
    plain = measure.removeprefix("long_run_").removesuffix("_positive")
    return _TOPIC_OF.get(measure) or _TOPIC_OF.get(plain, "poverty")


def heading(column: str) -> str:
    """For a column of a result, such as `cv_diff_se`."""
    if column.endswith("_diff_se"):
        return "Its SE"
    if column.endswith("_diff"):
        return f"{heading(column.removesuffix('_diff'))} gap"
    return _HEADINGS.get(column) or column.replace("_", " ").capitalize()
