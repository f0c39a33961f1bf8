"""Our own special functions against many digits, and SciPy's ufuncs on traced values."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
import scipy.special
from oracles import finite_differences, run_native

import minippl as mp
from minippl.graph import Traced, special
from minippl.graph.dispatch import UFUNCS
from minippl.graph.gradient import gradient

WIDE = np.concatenate([np.geomspace(1e-300, 1e-3, 8), np.geomspace(2e-3, 40, 60), [1e3, 1e8, 1e15]])
BOTH = np.concatenate([-WIDE[::-1], [0.0], WIDE])
NEAR = BOTH[np.abs(BOTH) < 37]


def exact_ndtri(log_p):
    start = float(scipy.special.ndtri_exp(float(log_p)))
    return mpmath.findroot(lambda x: mpmath.log(mpmath.ncdf(x)) / log_p - 1, (start, start + 1e-6))


def exact_log_ndtr(x):
    return mpmath.log(mpmath.ncdf(x)) if x < 0 else mpmath.log1p(-mpmath.ncdf(-x))


def slope_of(function):
    def slope(x):
        return Traced(gradient(np.sum(function(x)).node, [x.node])[0])

    return slope


# The normal tail's error grows with x², as does the effect of rounding x itself.
OWN = {
    "ndtr": (special.ndtr, NEAR, mpmath.ncdf, 1e-13, 0),
    "log_ndtr": (special.log_ndtr, BOTH[BOTH < 37], exact_log_ndtr, 1e-13, 0),
    "ndtri": (
        special.ndtri,
        np.concatenate([np.geomspace(1e-300, 1e-6, 20), np.geomspace(1e-5, 0.499, 30), [0.9]]),
        lambda p: exact_ndtri(mpmath.log(p)),
        2e-15,
        0,
    ),
    "ndtri_exp": (special.ndtri_exp, -np.geomspace(1, 1e8, 40), exact_ndtri, 4e-15, 0),
    "log_gamma": (special.log_gamma, WIDE, mpmath.loggamma, 1e-15, 1e-14),
    "log_rising": (
        lambda a: special.log_rising(a, 2.5),
        WIDE,
        lambda a: mpmath.loggamma(a + 2.5) - mpmath.loggamma(a),
        1e-15,
        1e-14,
    ),
    "log1mexp": (
        special.log1mexp,
        -WIDE[:-2],
        lambda x: mpmath.log(-mpmath.expm1(x)),
        2e-15,
        1e-300,
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_our_functions_are_right_to_rounding(name):
    function, points, exact, rtol, atol = OWN[name]
    with mpmath.workdps(50):
        expected = [float(exact(mpmath.mpf(x))) for x in points]
    np.testing.assert_allclose(function(points), expected, rtol=rtol, atol=atol)
    np.testing.assert_allclose(run_native(function, points), expected, rtol=rtol, atol=atol)


def test_slopes_are_right_to_rounding():
    found = run_native(slope_of(special.log_gamma), WIDE)
    np.testing.assert_allclose(found, scipy.special.digamma(WIDE), rtol=1e-14, atol=1e-14)
    x = BOTH[BOTH < 37]
    exact = np.sqrt(2 / np.pi) / scipy.special.erfcx(-x / np.sqrt(2))
    np.testing.assert_allclose(run_native(slope_of(special.log_ndtr), x), exact, rtol=1e-12)


@pytest.mark.parametrize("name", ["ndtr", "log_ndtr", "ndtri", "ndtri_exp", "logit", "expit"])
def test_edges_agree_with_scipy(name):
    x = np.array([-np.inf, -1e308, -1.0, 0.0, 1.0, 2.0, 1e308, np.inf, np.nan])
    x = x[x != -1e308] if name == "ndtri_exp" else x
    theirs = getattr(scipy.special, name)
    np.testing.assert_allclose(getattr(special, name)(x), theirs(x), rtol=1e-14)
    np.testing.assert_allclose(run_native(theirs, x), theirs(x), rtol=1e-14)


#: Arguments for each of SciPy's ufuncs. Integers are held fixed.
CALLS = {
    (0.3,): "expit logit log_expit ndtr log_ndtr ndtri erf erfc erfcx erfi erfinv erfcinv dawsn "
    "entr exprel exp10 cosm1 wrightomega i0 i1 i0e i1e k0 k1 k0e k1e j0 j1 y0 y1 exp1 expi spence "
    "ellipk ellipe loggamma",
    (-1.3,): "gamma gammaln psi rgamma gammasgn ndtri_exp",
    (2.5,): "zetac _riemann_zeta",
    (2.5, 0.7): "xlogy xlog1py beta betaln binom poch owens_t gammainc gammaincc gammaincinv "
    "gammainccinv chdtr chdtrc chdtri stdtr stdtrit rel_entr kl_div huber pseudo_huber boxcox "
    "boxcox1p inv_boxcox inv_boxcox1p iv kv jv yv ive kve",
    (3, 2.5): "pdtr pdtrc",
    (2.5, 1.5, 0.4): "betainc betaincc betaincinv betainccinv gdtr gdtrc fdtr fdtrc "
    "voigt_profile hyp1f1",
    (2, 6, 0.4): "bdtr bdtrc nbdtr nbdtrc",
    (0.5, 1.5, 2.5, -0.4): "hyp2f1",
}


def ufunc(name):
    return scipy.special.zeta if name == "_riemann_zeta" else getattr(scipy.special, name)


def test_every_scipy_ufunc_that_is_offered_has_a_case():
    offered = {n for n in UFUNCS if isinstance(getattr(scipy.special, n, None), np.ufunc)}
    assert {name for name in offered if not hasattr(np, name)} <= set(
        " ".join(CALLS.values()).split()
    )


@pytest.mark.parametrize("args", CALLS, ids=str)
def test_scipy_ufuncs_compile_with_their_gradients(args):
    names = CALLS[args].split()

    def total(rows):
        calls = [[a if isinstance(a, int) else x for a, x in zip(args, row)] for row in rows]
        return sum(ufunc(name)(*call) for name, call in zip(names, calls))

    @mp.model
    def summed():
        mp.factor("total", total(mp.sample("x", mp.Flat(), shape=point.shape)))

    point = np.tile(np.array(args, dtype=float), (len(names), 1))
    value, slopes = summed().target().logp_and_grad(point.ravel())
    assert value == pytest.approx(total(point), rel=1e-13)
    expected = finite_differences(lambda flat: total(flat.reshape(point.shape)), point.ravel())
    np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-7)


def test_common_models_do_not_import_scipy():
    script = """
import sys, numpy as np, minippl as mp

@mp.model
def common(k):
    scale = mp.sample("scale", mp.Truncated(mp.StudentT(3, 0, 10), low=0))
    size = mp.sample("size", mp.Gamma(2, 0.1))
    mean = mp.sample("mean", mp.Ordered(mp.Truncated(mp.Normal([3, 10], 1), low=0)))
    mp.sample("shares", mp.Dirichlet(np.ones(3) * size))
    mp.observe("k", mp.NegativeBinomial2(mean[0], size), k)
    mp.observe("y", mp.StudentT(size, mean[1], scale), k)

target = common(np.arange(300) % 7).target()
assert np.isfinite(target.logp_and_grad(np.zeros(target.dim))[1]).all()
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
