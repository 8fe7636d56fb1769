from remstream.estimation import sandwich
from remstream_service.dashboard import views
from tests.dashboard.examples import exact


def test_block_errors_are_not_called_too_narrow_once_they_are_shown():
    fit = exact()
    fit.standard_errors = {
        "model": {"se": fit.se.tolist(), "df": None},
        "blocks": {"se": (4 * fit.se).tolist(), "df": 29},
    }
    fit.warnings = ["Another doubt.", *sandwich._comparison(fit.standard_errors, "model")]
    assert "too narrow" in views.with_errors(fit.to_dict(), "model")["warnings"][1]
    shown = views.with_errors(fit.to_dict(), "blocks")
    assert [row["se"] for row in shown["coefficients"]] == (4 * fit.se).tolist()
    assert shown["warnings"] == [
        "Another doubt.",
        "Block errors are 4.0 times the model's at the median.",
    ]
