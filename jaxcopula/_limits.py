"""Limits on input, set above real use. Past one, a refusal comes before the work does."""

FILE_BYTES = 2 * 2**30  # after unpacking
FILE_COLUMNS = 20_000
CELLS = 10**8  # of a sheet, or of a table after widening it or repeating its rows
DRAWN_CELLS = 10**10  # of the tables that one call draws from a fit
STEPS = 2**31 - 1  # of a chain
COLUMNS = 1000  # that are modelled
LEVELS = 30  # of text that is taken as a category unasked
COMPONENTS = 12
SHARING_COMPONENTS = 32  # of a mixture of normals that has one correlation matrix
NESTING = 8  # of mixtures and survival copulas within each other
CONFIG_BYTES = 2**20
