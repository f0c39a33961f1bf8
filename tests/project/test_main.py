"""``python -m minippl`` is the README's first example, and its answer is right."""

import re
import runpy

import numpy as np
import pytest
from scipy import integrate, stats


def _exact_log_bayes_factor(y, sigma):
    """Given tau the data are jointly normal, and complete pooling is tau = 0."""

    def marginal(tau):
        return stats.multivariate_normal(cov=np.diag(sigma**2 + tau**2) + 5**2).pdf(y)

    def integrand(tau):
        return marginal(tau) / marginal(0) * stats.halfcauchy.pdf(tau, scale=5)

    return np.log(integrate.quad(integrand, 0, np.inf)[0])


@pytest.mark.filterwarnings("ignore:'minippl.__main__' found in sys.modules")
def test_the_centred_schools_fit_cleanly_and_give_the_exact_bayes_factor(capsys):
    script = runpy.run_module("minippl", run_name="__main__")
    printed = capsys.readouterr().out
    assert " 0 divergences" in printed
    log_bf, error = map(float, re.search(r"log B = (\S+) \S+ (\S+)", printed).groups())
    assert error < 0.02
    exact = _exact_log_bayes_factor(script["EFFECTS"], script["ERRORS"])
    assert abs(log_bf - exact) < 4 * error
