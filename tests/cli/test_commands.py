import io
from pathlib import Path

import polars as pl
import pytest

import remstream
from remstream.multilevel import fit_multilevel
from tests.cli.examples import ACTORS, FORMULA, MULTILEVEL, PLAIN, column, write_networks

SIMULATE = ("simulate", "--n-events", 50, "--seed", 1)


def test_multilevel_gives_what_the_library_gives(run):
    write_networks()
    flags = ["--method", "ml", "--random", "baseline", "--report", "all.html", "--json"]
    document = run(*MULTILEVEL, *flags).document
    model = remstream.Model(MULTILEVEL[-1])
    expected = fit_multilevel("networks.csv", model, by="class", method="ml", random=["baseline"])
    assert column(document) == pytest.approx(expected.estimate)
    assert [network["name"] for network in document["networks"]] == ["c0", "c1", "c2", "c3"]
    assert "c3" in Path("all.html").read_text()
    assert "4 networks" in run(*MULTILEVEL).out


@pytest.mark.parametrize("side", ["", "receiver"])
def test_exported_draws_are_those_behind_the_estimates(run, side):
    write_networks()
    sides = ["--sender-formula", "~ 1", "--receiver-formula", MULTILEVEL[-1]]
    command = [*MULTILEVEL[:-2], *sides] if side else MULTILEVEL
    flags = "--method bayes --seed 2 --chains 2 --iterations 100 --draws draws.csv --json"
    document = run(*command, *flags.split()).document
    draws = pl.read_csv("draws.csv")
    assert (len(draws), draws["chain"].max()) == (200, 2)
    mean = draws[f"{side}.mean[inertia]".lstrip(".")].mean()
    assert mean == pytest.approx(column(document.get(side, document))[-1])


def test_simulate_writes_the_librarys_events_to_the_last_digit(run):
    flags = ["--actors", ACTORS, "--formula", FORMULA, "--coefficients", "-3,0.2,0.1"]
    assert run(*SIMULATE, *flags, "-o", "events.csv")[:2] == (0, "")
    model = remstream.Model(FORMULA, actors=ACTORS)
    expected = remstream.simulate(model, [-3, 0.2, 0.1], 50, seed=1)
    assert pl.read_csv("events.csv").rows() == expected.rows()


def test_simulate_draws_random_effects_and_types(run):
    formula = "~ (1 | sender) + (1 | receiver)"
    flags = ["--n-actors", 4, "--formula", formula, "--coefficients", 0, "--types", "a,b"]
    model = remstream.Model(formula, actors=[1, 2, 3, 4], types=["a", "b"])
    for text, receiver in (("2", 2), ("sender=2,receiver=0.5", 0.5)):
        spreads = {"sender": 2, "receiver": receiver}
        expected = remstream.simulate(model, [0], 50, seed=1, random_effects=spreads)
        assert run(*SIMULATE, *flags, "--random-effects", text).out == expected.write_csv()
    assert "--random-effects sender=0.5,receiver=0.5" in run(*SIMULATE, *flags).err


def test_multilevel_takes_robust_errors(run):
    write_networks()
    document = run(*MULTILEVEL, "--se", "blocks", "--blocks", 8, "--json").document
    model = remstream.Model(MULTILEVEL[-1])
    expected = fit_multilevel("networks.csv", model, by="class", se="blocks", blocks=8)
    assert column(document, "se") == pytest.approx(expected.se)


def test_simulated_dated_events_can_be_fitted(run):
    model = ["--sender-formula", "~ 1", "--origin", "2024-01-01", "--time-unit", "days"]
    flags = ["--n-actors", 3, "--sender-coefficients", "baseline=2"]
    Path("events.csv").write_text(run(*SIMULATE, *model, *flags).out)
    fitted = run("fit", "events.csv", *model, "--json").document["sender"]
    assert abs(column(fitted)[0] - 2) < 3 * column(fitted, "se")[0]


def test_statistics_cover_the_chosen_stretch(run):
    Path("events.csv").write_text("time,from,to\n1,=a(),@b\n2,=a(),@b\n4,=a(),@b\n5,@b,=a()")
    Path("ties.csv").write_text("from,to,km\n=a(),@b,7\n@b,=a(),8")
    flags = ["events.csv", "--formula", "~ inertia() + tie('km')", "--ties", "ties.csv"]
    table = pl.read_csv(io.StringIO(run("statistics", *flags, "--start", 2, "--stop", 3).out))
    assert sorted(table.select("time", "sender", "events", "inertia", pl.last()).rows()) == [
        (4, "'=a()", 1, 2, 7),  # a spreadsheet must not run the name
        (4, "@b", 0, 0, 8),
    ]
    observed = pl.read_csv(io.StringIO(run("statistics", *flags, "--observed").out))
    assert observed["inertia"].to_list() == [1, 2, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*MULTILEVEL, "--draws", "draws.csv"], "need --method bayes"),
        ([*MULTILEVEL, "--by", "clas"], "Did you mean 'class'"),
        ([*MULTILEVEL, "--method", "mle"], "'mle'"),
        ([*SIMULATE, "--formula", "~ 1"], "--n-actors"),
        ([*SIMULATE, "--formula", "~ 1", "--n-actors", 1], "from 2"),
        ([*SIMULATE, "--formula", FORMULA, "--n-actors", 3], "for baseline, inertia, reciprocity"),
        ([*SIMULATE, "--formula", FORMULA, "--n-actors", 3, "--coefficients", -1], "for each of"),
        ([*SIMULATE, "--sender-formula", "~ 1", "--n-actors", 3, "--coefficients", 1], "--formula"),
        (["statistics", PLAIN, "--formula", FORMULA, "--start", 400], "start is 400"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2_and_a_message(run, arguments, message):
    write_networks()
    code, out, err = run(*arguments)
    assert (code, out) == (2, "")
    assert message in err
