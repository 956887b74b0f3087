"""All that is asked of a fit: scores, draws, imputation, measures, checks and comparison."""
