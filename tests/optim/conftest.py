from training import path  # noqa: F401 (a fixture)
