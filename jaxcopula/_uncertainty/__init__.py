"""How the estimates would move in another sample, whose margins would differ too.

It all follows from weighting the rows at random. `refits.py` climbs to each weighting's own
maximum, and `influence.py` takes one Newton step towards it.
"""
