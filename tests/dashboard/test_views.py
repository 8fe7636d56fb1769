from remstream.documents import differing_errors, restated
from tests.dashboard.examples import exact


def test_block_errors_are_not_called_too_narrow_once_they_are_shown():
    fit = exact()
    fit.standard_errors = {
        "model": {"se": fit.se.tolist(), "df": None},
        "blocks": {"se": (4 * fit.se).tolist(), "df": 29},
    }
    fit.warnings = ["Another doubt.", *differing_errors(fit.standard_errors, "model")]
    assert "too narrow" in restated(fit.to_dict(), 0.95, "model")["warnings"][1]
    shown = restated(fit.to_dict(), 0.95, "blocks")
    assert [row["se"] for row in shown["coefficients"]] == (4 * fit.se).tolist()
    kept, compared = shown["warnings"]
    assert kept == "Another doubt."
    assert compared.startswith("Standard errors over blocks are 4.0 times the model's")
