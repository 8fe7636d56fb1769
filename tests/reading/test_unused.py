"""What is skipped or unused is named."""

from remstream.reading import ReadOptions, read_events
from remstream_service.cli.flags import ModelFlags


def test_a_first_row_taken_for_a_comment_is_named_and_commas_keep_it(tmp_path):
    path = tmp_path / "events.txt"
    path.write_text("* bo 1\nann bo 2\nbo ann 3\n")
    events = read_events(path, header="sender,receiver,time")
    assert len(events) == 2
    assert any("Skipped row 1 as a comment" in warning for warning in events.warnings)
    path.write_text("*,bo,1\nann,bo,2\nbo,ann,3\n")
    assert len(read_events(path, header="sender,receiver,time")) == 3


def test_an_option_for_a_table_that_is_not_given_is_named(capsys):
    ModelFlags(formula="~ 1").options(ReadOptions(entry_column="joined"))
    assert "--entry-column is not used" in capsys.readouterr().err
