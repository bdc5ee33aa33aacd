"""The Newton core: a proximal Newton method with an active set, and the sums over rows that it asks for."""
