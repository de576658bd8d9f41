"""Policies as products of independent factors, against their definition."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searching import seeds

from dbce_solver.problem.product import Product

shapes = st.lists(st.integers(1, 3), min_size=1, max_size=4).map(tuple)


def drawn(sizes, seed):
    rng = np.random.default_rng(seed)
    return [rng.dirichlet(np.ones(size), 2) for size in sizes], rng


@given(shapes, seeds)
def test_a_policy_is_the_product_of_its_chances(sizes, seed):
    product, (own, _) = Product(sizes), drawn(sizes, seed)
    joint = itertools.product(*map(range, sizes))
    expected = np.transpose([np.prod([each[:, a] for each, a in zip(own, parts, strict=True)], 0) for parts in joint])
    assert product.policy(3 * np.hstack(own)) == pytest.approx(expected)
    assert product.chances(expected) == pytest.approx(np.hstack(own))
    assert np.hstack(own)[:, product.parts].prod(axis=2) == pytest.approx(expected)
    assert not product.is_broken(expected).any()


@given(shapes, seeds)
def test_the_chain_rule_is_that_of_finite_differences(sizes, seed):
    product, (own, rng) = Product(sizes), drawn(sizes, seed)
    chances, table = np.hstack(own), rng.random((2, int(np.prod(sizes)), 3))
    moved = [product.odds(chances + step) - product.odds(chances) for step in np.eye(sum(sizes))]  # linear in each
    assert product.slopes(table, chances) == pytest.approx(np.einsum("msa,sar->smr", moved, table))


@given(shapes.filter(lambda sizes: len(sizes) > 1), seeds)
def test_sums_by_pair(sizes, seed):
    rng = np.random.default_rng(seed)
    table, (first, second) = rng.random((2, *sizes)), rng.permutation(len(sizes))[:2].tolist()
    expected = np.einsum(table, range(len(sizes) + 1), [0, first + 1, second + 1])
    assert Product(sizes).by_pair(table.reshape(2, -1), first, second) == pytest.approx(expected)


def test_even_a_tiny_correlation_breaks_a_product():
    policy = np.array([[1 - 1e-9, 0, 0, 1e-9], [1 - 2e-9, 1e-9, 1e-9, 1e-18]])
    assert Product((2, 2)).is_broken(policy).tolist() == [True, False]
    assert not Product((4,)).is_broken(policy).any()
