from published_data import published, real_data  # noqa: F401
