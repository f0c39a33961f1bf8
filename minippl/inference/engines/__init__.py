"""The built-in engines. Each module or package here that defines ENGINE is one of them."""
