"""Perry and Wolfe's published figures beside ours: `python -m benchmarks.evidence.perry_wolfe`."""

import json

from benchmarks.common import DATA, markdown
from remstream import Model, fit

FOLDER = DATA / "enron"
OLDEST_AGE = "1000000000"  # the file's stand-in for no limit, beyond the span of the mails


def fitted(published, case, oldest=OLDEST_AGE):
    model = Model(
        receiver_formula=case["receiver_formula"].replace(OLDEST_AGE, oldest),
        actors=FOLDER / published["actors"],
        origin=published["args"][1],
    )
    # The null model is one term that a narrow prior holds at 0.
    prior = {"sd": float(case["extra_args"][1])} if "extra_args" in case else None
    return fit(FOLDER / published["events"], model, prior=prior).receiver


def main():
    published = json.loads((FOLDER / "perry_wolfe.json").read_text())
    deviances, coefficients = [], []
    for case in published["models"]:
        result, unbounded = fitted(published, case), ""
        if OLDEST_AGE in case["receiver_formula"]:
            unbounded = f"{-2 * fitted(published, case, 'Inf').loglik:,.2f}"
        ours = f"{-2 * result.loglik:,.2f}"
        deviances.append([case["name"], f"{case['deviance']:,}", ours, unbounded])
        if "coefficients" in case:
            columns = result.names, case["coefficients"], case["se"], result.estimate, result.se
            coefficients = [
                [name, f"{theirs:.2f} ({their_se:.2f})", f"{estimate:.3f} ({se:.3f})"]
                for name, theirs, their_se, estimate, se in zip(*columns, strict=True)
            ]
    print(markdown(["Model", "Published deviance", "remstream", "With `Inf`"], deviances))
    print()
    print(markdown(["Static model", "Published (se)", "remstream (se)"], coefficients))


if __name__ == "__main__":
    main()
