"""The fused and the chunked pass against the textbook, and objectives."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sparse
from handmade import assert_close, check_expansion, every_design, normal_base, normal_kernel, textbook
from scipy import stats

from glmgen import DataError, NormalPrior, set_threads
from glmgen.expander import Categorical
from glmgen.expander.matrices import expansion

DESIGNS = every_design(601)


@pytest.fixture(params=["fused", "chunked"])
def base(request):
    return normal_kernel() if request.param == "fused" else normal_base


def random_model(base, n=300, width=4, **options):
    rng = np.random.default_rng(2)
    designs = [rng.normal(size=(n, width)), rng.normal(size=(n, 2))]
    model = expansion(base, designs, rng.normal(size=n), known={"k": 0.5}, **options)
    return model, rng.normal(size=model.size) / 10


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_in_either_slot(base, name):
    check_expansion(base, DESIGNS[name], DESIGNS["stacked"])
    check_expansion(base, DESIGNS["narrow"], DESIGNS[name])


@pytest.mark.parametrize("n", [0, 1, 7, 8, 9, 255, 256, 257, 513, 20_011])
def test_row_counts_that_are_no_multiple_of_the_block(base, n):
    designs = every_design(n)
    check_expansion(base, designs["float32"], designs["stacked"])


def test_every_width_of_tile_and_square():
    rng = np.random.default_rng(3)
    for width in range(1, 28):
        X, Z = rng.normal(size=(77, width)), rng.normal(size=(77, 28 - width))
        check_expansion(normal_kernel(), (X, X), (Z, Z))


def test_no_weights_no_offsets_and_a_default_intercept():
    X, y = DESIGNS["row-major"][1], np.linspace(-1, 1, 601)
    beta = np.full(30, 0.05)
    expected = textbook([X, np.ones((601, 1))], y, 0.5, np.ones(601), [0, 0], beta)
    for actual, wanted in zip(expansion(normal_kernel(), [X], y, known={"k": 0.5})(beta), expected, strict=True):
        assert_close(actual, wanted)


def test_block_diagonal(base):
    model, beta = random_model(base)
    expected = model(beta)[2]
    expected[:4, 4:] = expected[4:, :4] = 0
    blocked = model.replace(block_diagonal=True)
    assert_close(blocked(beta)[2], expected)
    assert_close(blocked.hessian_operator(beta) @ beta, expected @ beta)


def test_a_row_of_no_weight_adds_nothing_even_if_it_is_not_finite(base):
    model, beta = random_model(base)
    keep = np.arange(300) % 7 > 0
    spoiled = model.replace(
        y=np.where(keep, model.y, np.inf), known={"k": np.where(keep, 0.5, np.nan)}, counts=keep * 1.0
    )
    for actual, wanted in zip(spoiled(beta), model.take(keep)(beta), strict=True):
        assert_close(actual, wanted)


def test_an_impossible_row_makes_the_value_infinite(base):
    model, beta = random_model(base, n=100_000)
    model.y[70_000] = np.inf
    assert model(beta)[0] == -np.inf


def test_the_value_is_summed_to_the_last_bit():
    y = np.random.default_rng(4).integers(0, 2**26, 400_000).astype(float)  # Each y² is exact.
    value = expansion(normal_kernel(), [None], y, known={"k": 0})([0, 0], 0)[0]
    assert abs(value - math.fsum(-y * y / 2)) <= np.spacing(abs(value))


@pytest.mark.parametrize("width", [3, 60])
def test_the_same_bits_for_any_number_of_threads(width):
    model, beta = random_model(normal_kernel(), n=100_003, width=width)
    results = set()
    try:
        for count in (1, 2, 3, 8):
            set_threads(count)
            results.add(np.concatenate([np.ravel(part) for part in model(beta)]).tobytes())
    finally:
        set_threads(None)
    assert len(results) == 1


def test_parts_add_up_and_a_pickled_copy_agrees(base):
    model, beta = random_model(base, n=70_000, counts=2.0, offsets=[None, 0.1])
    parts = model.reduce(lambda part: part(beta)[2])
    assert len(parts) > 1
    assert_close(sum(parts), model(beta)[2])
    assert np.array_equal(pickle.loads(pickle.dumps(model))(beta)[2], model(beta)[2])


def test_a_pass_makes_no_copy_of_the_design(base):
    X = np.ones((200_000, 40), np.float32)
    model = expansion(base, [X, Categorical(np.arange(200_000) % 50, 50)], np.ones(200_000), known={"k": 0})
    tracemalloc.start()
    model(np.zeros(90))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_a_hessian_too_large_for_memory_is_refused_but_its_operator_works():
    model = expansion(normal_kernel(), [sparse.eye_array(3, 2_000_000)], np.ones(3), known={"k": 0})
    beta = np.zeros(model.size)
    with pytest.raises(DataError, match=r"2,000,001 coefficients takes 32,000\.0 GB.*method="):
        model(beta)
    assert list(model.hessian_operator(beta).diagonal()[:4]) == [-1, -1, -1, 0]


@pytest.mark.parametrize("flatten", [lambda u: u, lambda u: u[:, 0]])
def test_a_base_function_of_one_slot_may_take_a_vector_or_a_column(flatten):
    def least_squares(u, y, known=None, order=2):
        residuals = y - flatten(u)
        return -(residuals**2) / 2, residuals, -np.ones_like(y)

    value, gradient, hessian = expansion(least_squares, [[[1.0], [2.0]]], [1, 1])([1])
    assert (value, gradient[0], hessian[0, 0]) == (-0.5, -2, -5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.ones(5)}, "300 rows, but y has 5"),
        ({"counts": np.r_[1, -1, np.ones(298)]}, "row 1 has -1"),
        ({"counts": np.nan}, "row 0 has nan"),
        ({"offsets": [np.ones(4)]}, "offset has shape"),
        ({"matrices": [None] * 3}, "3 designs"),
        ({"known": {}}, r"needs known=\['k'\]"),
        ({"matrices": [None]}, "2 coefficients"),
        ({"base": lambda u, y, known, order: (y, y, y)}, "g has shape"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    model, beta = random_model(normal_kernel())
    with pytest.raises(DataError, match=message):
        expansion(**{"base": model.base, "matrices": model.designs, "y": model.y, "known": model.known} | changes)(beta)


def test_a_prior_adds_to_an_expansion():
    model, beta = random_model(normal_kernel())
    sd = np.array([np.inf, 1, 2, 3, 4, 5])
    posterior = sum([model, NormalPrior(0.5, sd)])
    value, gradient, hessian = model(beta)
    expected = value + stats.norm.logpdf(beta[1:], 0.5, sd[1:]).sum(), gradient + (0.5 - beta) / sd**2
    assert_close(posterior(beta)[0], expected[0])
    assert_close(posterior(beta, 1)[1], expected[1])
    assert_close(posterior(beta)[2], hessian - np.diag(sd**-2))
    assert_close(posterior.hessian_operator(beta) @ beta, posterior(beta)[2] @ beta)
    assert_close(posterior.hessian_operator(beta).diagonal(), posterior(beta)[2].diagonal())
    assert posterior(beta, 0)[1:] == (None, None)
    assert (NormalPrior(0, 2) + model).size == 6


@pytest.mark.parametrize("arguments", [(0, 0), (np.nan, 1), (0, np.nan), ([0, 0], [1, 1, 1]), (np.eye(2), 1)])
def test_bad_priors_are_refused(arguments):
    with pytest.raises(DataError, match="prior"):
        NormalPrior(*arguments)


def test_objectives_of_different_sizes_do_not_add():
    with pytest.raises(DataError, match=r"\[2, 3\]"):
        NormalPrior([0, 0]) + NormalPrior([0, 0, 0])
