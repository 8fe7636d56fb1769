"""The names that people try first on a result, and tables for a paper."""

from xml.etree import ElementTree

import numpy as np
import pytest

from remstream import InputError, Model, Stream, compare, fit, fit_multilevel, simulate, table
from remstream.results import Estimates

MODEL = Model("~ psABBA()", actors=list("abcdef"))
EVENTS = simulate(MODEL, [-3, 1], 400, seed=1)
SIDES = Model(sender_formula="~ psABB()", receiver_formula="~ psABBA()")
MARKUP = r"<b>R&D_1</b> | 5% *a* \x {y} $z #"


def made(labels, estimate, se, **more):
    names = [label.split(",")[0] for label in labels]
    covariance = np.diag(np.square(se))
    return Estimates(names, np.array(estimate), covariance, 2000, labels=labels, **more)


FITS = {
    "Raw": made(["baseline", "inertia"], [-9, 0.5], [0.1, 0.2], loglik=-1234.56, n_modelled=1999),
    "Recent": made(["baseline", "inertia, last 5 min"], [-8, 0.1], [3, 0.2], se_type="blocks"),
}


def test_a_result_has_the_usual_names():
    result = fit(EVENTS, MODEL, se="blocks")
    assert result.coef == dict(zip(result.names, result.estimate, strict=True))
    np.testing.assert_array_equal(result.vcov, result.covariance)
    half = 1.699127 * result.se[1]  # Student's t with 29 degrees of freedom
    expected = result.estimate[1] - half, result.estimate[1] + half
    assert result.conf_int(0.9)["psABBA"] == pytest.approx(expected)
    assert repr(result.summary()) == result.summary() == str(result)


def test_two_sides_share_one_list_of_coefficients():
    result = fit(EVENTS, SIDES)
    assert list(result.coef) == ["sender.baseline", "sender.psABB", "receiver.psABBA"]
    np.testing.assert_allclose(
        np.diag(result.vcov) ** 0.5, [*result.sender.se, *result.receiver.se]
    )
    assert not result.vcov[2, :2].any()


def test_terms_share_a_row_only_if_they_are_the_same():
    assert table(FITS, "markdown", digits=2).splitlines() == [
        "|  | Raw | Recent |",
        "|:--|--:|--:|",
        r"| baseline | -9.00\*\*\* (0.10) | -8.00\*\* (3.00) |",
        r"| inertia | 0.50\* (0.20) |  |",
        "| inertia, last 5 min |  | 0.10 (0.20) |",
        "| Modelled events | 1,999 |  |",
        "| Standard errors | model | blocks |",
        "| Log-likelihood | -1,234.6 |  |",
        "",
        "Raw: Exact fit of 2,000 events (1,999 modelled).",
        "Recent: Exact fit of 2,000 events.",
        r"Standard errors stand in brackets. \*\*\* p \< 0.001, \*\* p \< 0.01, \* p \< 0.05.",
    ]


def test_users_words_stay_text_in_every_format():
    def written(format):
        return table(FITS, format, labels={"inertia, last 5 min": MARKUP}, stars=False)

    page = ElementTree.fromstring(f"<div>{written('html')}</div>")
    assert [cell.text for cell in page.findall(".//tr")[3]] == [MARKUP, None, "0.100 (0.200)"]
    assert r"| \<b\>R\&D\_1\</b\> \| 5% \*a\* \\x {y} \$z # |  | 0.100" in written("markdown")
    latex = (
        r"$<$b$>$R\&D\_1$<$/b$>$ $|$ 5\% $^{*}$a$^{*}$ \textbackslash{}x \{y\} \$z \# &  & 0.100"
    )
    assert latex in written("latex")
    assert "baseline & $-$9.000 (0.100) & $-$8.000 (3.000) \\\\\n" in written("latex")


def test_every_kind_of_result_has_a_column():
    fits = [
        fit(EVENTS, Model("~ psABBA() + (1 | sender)")),
        fit(EVENTS, SIDES),
        fit(EVENTS, MODEL, batch_size=200),
        fit_multilevel({"early": EVENTS[:200], "late": EVENTS[200:]}, MODEL),
    ]
    text = table(fits)
    for line in ("SD of sender effects", "SD between networks: psABBA", "Senders: who acts next"):
        assert f"\n{line}" in text
    assert "(3): Fixed-effect pooling of 400 events (399 modelled) in 2 batches." in text
    assert f"{fits[1].receiver.estimate[0]:.3f}" in text.partition("Receivers")[2]


def test_a_comparison_gives_the_table_of_its_fits():
    found = compare(EVENTS, {"even": Model("~ 1"), "turns": MODEL}, ranks=False)
    assert table(found) == table(found.estimates)


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        (FITS, {"format": "word"}, "expected one of text, latex"),
        (FITS, {"labels": {"inertai": "Habit"}}, "labels has 'inertai'; expected some of"),
        (FITS, {"digits": -1}, "digits is -1"),
        ([], {}, "Expected results"),
        (MODEL, {}, "Expected results"),
        (Stream(MODEL).estimates(), {}, "Expected results with estimates"),
    ],
)
def test_bad_input_is_refused(fits, options, message):
    with pytest.raises(InputError, match=message):
        table(fits, **options)
