"""Marks that let the warnings which a test expects pass, and no others."""

import pytest

#: For runs that are short on purpose.
too_short = pytest.mark.filterwarnings(
    r"ignore:.*(R-hat|effective sample size|too few draws):minippl.InferenceWarning"
)
#: For runs that a budget or a signal ends on purpose.
cut_short = pytest.mark.filterwarnings("ignore:This .* is incomplete:minippl.InferenceWarning")
#: For a Hamiltonian sampler that is hardly tuned, or meets a wall, where that is beside the point.
may_diverge = pytest.mark.filterwarnings("ignore:.*ended in a divergence:minippl.InferenceWarning")
