"""Block errors assume independent blocks, and a result says when they plainly are not."""

import polars as pl

from remstream import Model, fit, simulate
from tests.library.sequences import ACTORS

MODEL = Model("~ psABBA()", actors=ACTORS)


def warnings_when_the_reply_effect_goes(first, second, **options):
    early, late = (
        simulate(MODEL, [-4, effect], 1500, seed=i) for i, effect in enumerate((first, second))
    )
    events = pl.concat([early, late.with_columns(pl.col("time") + early["time"][-1])])
    return [
        text
        for text in fit(events, MODEL, se="blocks", **options).warnings
        if "autocorrelated" in text
    ]


def test_a_lasting_change_is_named_and_fewer_blocks_end_the_warning():
    (warning,) = warnings_when_the_reply_effect_goes(1, 3)
    assert "psABBA" in warning
    assert "such as 5" in warning
    assert warnings_when_the_reply_effect_goes(1, 3, blocks=5) == []


def test_constant_effects_draw_no_warning():
    assert warnings_when_the_reply_effect_goes(2, 2) == []
