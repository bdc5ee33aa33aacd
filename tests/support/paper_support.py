"""The paper's quantities from their definitions, with dense matrices."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def random_matrix(height, width, density, seed=0):
    """With a positive mean, which correlates the columns, and with unlike scales."""
    rng = np.random.default_rng(seed)
    values = rng.normal(0.7, 1, (height, width)) * rng.uniform(0.1, 10, width)
    return values * (rng.random((height, width)) < density)


def contiguous_owners(width, ranks):
    return np.concatenate(
        [[rank] * len(part) for rank, part in enumerate(np.array_split(range(width), ranks))]
    )


def quantities(A, owners):
    """σ, σ′, ω, ω′ and the number of shared rows."""
    A = A.toarray() if sp.issparse(A) else A
    blocks = [A[:, owners == rank] for rank in np.unique(owners)]
    used = A[:, A.any(axis=0)]
    sigma = np.linalg.norm(used / np.linalg.norm(used, axis=0), 2) ** 2
    sigma_prime = np.linalg.norm(np.hstack([scipy.linalg.orth(block) for block in blocks]), 2) ** 2
    touches = sum(block.any(axis=1) for block in blocks)
    return sigma, sigma_prime, np.count_nonzero(A, axis=1).max(), touches.max(), (touches > 1).sum()


def mean_over_samples(G, owners, tau):
    """The matrix E with xᵀE x = the mean of x_Sᵀ G x_S over every sample S. Short ranks are padded."""
    members = [np.flatnonzero(owners == rank).tolist() for rank in np.unique(owners)]
    s = max(map(len, members))
    choices = [list(itertools.combinations(own + [None] * (s - len(own)), tau)) for own in members]
    together = np.zeros_like(G)
    for sample in itertools.product(*choices):
        drawn = [column for column in itertools.chain(*sample) if column is not None]
        together[np.ix_(drawn, drawn)] += 1
    return G * together / np.prod([len(own) for own in choices])
