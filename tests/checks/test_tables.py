"""Tables that compare the transferred model with its refit and with fresh models."""

import pandas as pd
import pytest

from eprflow.checks.summary import COLUMNS
from eprflow.checks.tables import transfer_loss, with_retained_gain


def summary(case, **values):
    return pd.DataFrame([["mips", case, 8, 0.1, 1, 0.01, *row, 0.0] for row in values.items()], columns=COLUMNS)


def test_the_gain_that_a_larger_system_retains_is_that_without_a_refit():
    both = pd.concat([summary("small", gain=11, gain_transferred=10), summary("large", gain=12, gain_transferred=8)])
    rows = with_retained_gain(both, {"mips/large": "small"}).set_index(["case", "quantity"])["value"]
    assert rows["large", "gain_retained"] == 0.8 and rows["large", "gain"] == 12


def test_each_model_is_compared_with_the_fresh_one():
    fresh, adapted = summary("a", gain=10), summary("a", gain=9)
    row = transfer_loss(summary("a", gain=8, gain_transferred=6), fresh, adapted).iloc[0]
    assert [row.gain_lost, row.gain_lost_refitted, row.gain_lost_adapted] == pytest.approx([0.4, 0.2, 0.1])
    plain = transfer_loss(summary("a", gain=6), fresh, adapted)
    assert plain["gain_lost"].item() == pytest.approx(0.4) and "refitted" not in plain
