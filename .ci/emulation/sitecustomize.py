"""With this folder on its path, Python compiles for the machine that PRETENDED_MACHINE names."""

import os

if machine := os.environ.get("PRETENDED_MACHINE"):
    import pretence

    if "apple" in machine:
        pretence.link_as_on_a_mac()
    pretence.pretend(machine)
