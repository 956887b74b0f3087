"""All that is asked of a fit: scores, draws, imputation, measures, checks and comparison.

A *table* is rows of values, fitted or simulated, and is mostly held as `Coded`. The *sample* is the
table that was fitted. A statistic's value in it is `in_sample`, and what is reported is `results`.
"""
