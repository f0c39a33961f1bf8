"""The engine protocol, the engines, and the runner that drives them."""
