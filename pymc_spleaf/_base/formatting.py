"""Number formatting for messages."""


def format_near_limit(value: float, limit: float, decimals: int) -> str:
    """Format `value`, adding decimals if it would otherwise round to `limit`."""
    while value != limit and round(value, decimals) == limit:
        decimals += 1
    return f"{value:.{decimals}f}"
