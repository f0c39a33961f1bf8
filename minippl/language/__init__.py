"""The modelling primitives and `Model`."""
