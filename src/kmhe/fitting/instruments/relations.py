"""Relations among the means of a block's readings, with their trends and some products of two as further terms.

For standardised readings z (n,), a block's *terms* are its means of [1, z, z − the z before, z_i·z_j]. Its features are

    f = [mean z;  mean z − W·(the other terms)] − their means over the record

where W is the least-squares fit. The products are chosen one at a time: each is the one that, given those before, has
the largest multiple correlation with mean z. That lowers the determinant of the residuals' covariance the most.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices, Mask
from kmhe.fitting.instruments.settings import SETTINGS
from kmhe.fitting.ridge import solve_ridge

_CHUNK_ROWS = 2048  # multiplied at once, so that the temporaries stay in the cache


class Relations(NamedTuple):
    pairs: Indices  # (products, 2)
    weights: Array  # (2n, terms) from the terms to f
    has_redundancy: Mask  # (n,) whether the other channels tell what this one should read


def learn_relations(z: Array) -> Relations:
    """From standardised readings, (rows, n)."""
    count = z.shape[1]
    pairs = _choose_products(z)
    by_row = row_terms(z, pairs)
    terms = _block_means(by_row)
    is_level = np.isin(np.arange(terms.shape[1]), 1 + np.arange(count))
    levels = terms[:, is_level]
    others = terms[:, ~is_level]
    weights = np.zeros((2 * count, terms.shape[1]))
    weights[:, is_level] = np.tile(np.eye(count), (2, 1))
    weights[count:, ~is_level] = -_regress(others, levels).T
    weights[:, 0] -= weights @ terms.mean(axis=0)
    return Relations(pairs, weights, _find_redundancy(by_row[:, 1:], pairs, count))


def row_terms(z: Array, pairs: Indices) -> Array:
    """(rows, 1 + 2n + products)"""
    count = z.shape[1]
    terms = np.ones((len(z), 1 + 2 * count + len(pairs)))
    _, levels, trends, products = np.hsplit(terms, [1, 1 + count, 1 + 2 * count])
    levels[:] = z
    trends[:] = np.diff(z, axis=0, prepend=z[:1])
    for start in range(0, len(z), _CHUNK_ROWS):
        chunk = z[start : start + _CHUNK_ROWS]
        products[start : start + _CHUNK_ROWS] = chunk[:, pairs[:, 0]] * chunk[:, pairs[:, 1]]
    return terms


def jacobian(relations: Relations, z: Array, levels: Array, is_gain: Mask) -> Array:
    """J, (2n, n): the mean over the record of ∂f/∂b. An error moves z_i by b_i·(level_i + z_i) if it is a gain."""
    count = z.shape[1]
    mean = z.mean(axis=0)
    of_terms = np.zeros((relations.weights.shape[1], count))
    of_terms[1 : 1 + count] = np.diag(levels + is_gain * mean)
    for row, (i, j) in zip(of_terms[1 + 2 * count :], relations.pairs, strict=True):
        product = z[:, i] @ z[:, j] / len(z)
        row[i] += levels[i] * mean[j] + is_gain[i] * product
        row[j] += levels[j] * mean[i] + is_gain[j] * product
    return np.asarray(relations.weights @ of_terms)


def _blocks(rows: Array) -> Array:
    length = SETTINGS.relation_rows
    return rows[: len(rows) // length * length].reshape(-1, length, rows.shape[1])


def _block_means(rows: Array) -> Array:
    return np.asarray(_blocks(rows).mean(axis=1))


def _regress(features: Array, targets: Array) -> Array:
    return solve_ridge(features.T @ features, features.T @ targets, SETTINGS.ridge * len(features))


def _choose_products(z: Array) -> Indices:
    count = z.shape[1]
    candidates = np.column_stack(np.triu_indices(count))
    kept = slice(None, None, len(z) // SETTINGS.relation_rows // SETTINGS.max_selection_blocks + 1)
    blocks = _blocks(z)[kept]
    products = np.array([(block.T @ block)[tuple(candidates.T)] / len(block) for block in blocks])
    terms = _block_means(row_terms(z, candidates[:0]))[kept]
    one_and_trends = np.delete(terms, 1 + np.arange(count), axis=1)
    columns = np.hstack([blocks.mean(axis=1), products])
    columns -= one_and_trends @ _regress(one_and_trends, columns)
    columns /= np.sqrt(len(columns))

    # A pivoted Cholesky factorisation of the columns' covariance, which is too large to form.
    with_levels = columns[:, :count].T @ columns
    variances = np.einsum("ri,ri->i", columns, columns)
    floors = SETTINGS.min_new_share * variances[count:] + SETTINGS.ridge
    most = min(
        int(SETTINGS.products_per_channel * count), len(z) // SETTINGS.relation_rows // SETTINGS.blocks_per_product
    )
    factor = np.zeros((most, columns.shape[1]))
    chosen = []
    for row in factor:
        covariance = with_levels[:, :count] + SETTINGS.ridge * np.eye(count)
        cross = with_levels[:, count:]
        correlations = (cross * (np.linalg.inv(covariance) @ cross)).sum(axis=0) / (variances[count:] + floors)
        best = int(correlations.argmax())
        if correlations[best] < SETTINGS.min_correlation:
            break
        chosen.append(best)
        pivot = count + best
        row[:] = (columns[:, pivot] @ columns - factor[:, pivot] @ factor) / np.sqrt(variances[pivot])
        with_levels -= np.outer(row[:count], row)
        variances -= row**2
    return candidates[chosen]


def _find_redundancy(terms: Array, pairs: Indices, count: int) -> Mask:
    """Judged on means as long as the record allows, in which a reading's own noise no longer hides what others tell.

    It overwrites `terms`.
    """
    length = np.clip(
        len(terms) // (SETTINGS.means_per_term * terms.shape[1]), SETTINGS.relation_rows, SETTINGS.max_mean_rows
    )
    sums = terms.cumsum(axis=0, out=terms)
    means = (sums[length :: SETTINGS.relation_rows] - sums[: -length : SETTINGS.relation_rows]) / length
    covariance = np.cov(means.T) + SETTINGS.ridge * np.eye(terms.shape[1])
    unexplained = np.empty(count)
    for channel in range(count):
        is_other = np.append(np.arange(2 * count) != channel, (pairs != channel).all(axis=1))
        cross = covariance[is_other, channel]
        unexplained[channel] = covariance[channel, channel] - cross @ np.linalg.solve(
            covariance[np.ix_(is_other, is_other)], cross
        )
    return np.asarray(unexplained < SETTINGS.max_unexplained * covariance.diagonal()[:count])
