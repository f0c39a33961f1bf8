"""Marks that let the warnings which a test expects pass, and no others."""

import pytest

#: For runs that are short on purpose.
too_short = pytest.mark.filterwarnings(
    r"ignore:.*(R-hat|effective sample size|too few draws):minippl.InferenceWarning"
)
