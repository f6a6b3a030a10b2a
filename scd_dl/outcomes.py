"""The words and the columns of a table of people who are followed over time."""

SUDDEN, CENSORED = "scd", "censored"
DAYS, OUTCOME = "follow_up_days", "outcome"
COVARIATE = "x_"
"""Before a covariate's name, it gives the column of its values."""
