"""A small table of prices, and a model of each data format."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from torchvbsl.models.base import ModelSettings


@dataclass
class Series(ModelSettings):
    def build(self, data=None, device="cpu"):
        raise NotImplementedError


class Prices(Series):
    default_kind = "prices"


class Grid(Series):
    data_format = "grid"


class Arrays(Series):
    data_format = "arrays"


DAYS = [date(2024, 1, 29) + timedelta(days=n) for n in range(6)]
USD = [0.8287, 0.8334, 0.8394, 0.8301, 0.8455, 0.8512]
JPY = [1101.03, 1101.589, 1099.5, 1102.25, 1103.125, 1098.0]


def table(separator=",", day="%Y-%m-%d", number=str, step=1):
    rows = [[d.strftime(day), number(u), number(j)] for d, u, j in zip(DAYS, USD, JPY, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [["date", "USD", "JPY"], *rows[::step]])


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def assert_returns(data):
    assert list(data) == ["USD", "JPY"]
    for found, prices in zip(data.values(), (USD, JPY), strict=True):
        np.testing.assert_allclose(found, np.log(np.divide(prices[1:], prices[:-1])), atol=1e-14)
