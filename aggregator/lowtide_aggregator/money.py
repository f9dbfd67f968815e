"""Amounts of money, as the pages and the commands write them."""


def amount(value: float | None, currency: str) -> str:
    return "unknown" if value is None else f"{round(value, 2) + 0:,.2f} {currency}"


def price(value: float, currency: str) -> str:
    return f"{round(value, 3) + 0:,.3f} {currency}"
