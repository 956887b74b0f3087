"""The hidden Markov copula, for panels."""
