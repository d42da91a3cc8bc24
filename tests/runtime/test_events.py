import pytest

from terrakin.errors import TerrakinWarning
from terrakin.runtime.notes import Progress, Status, emit, listening, warn


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("--drop-relatives first keeps one.", "`drop_relatives='first'` keeps one."),
        ("--exclude-chromosomes X drops them.", "`exclude_chromosomes='X'` drops them."),
        ("Use --exclude-chromosomes 23,24.", "Use `exclude_chromosomes='23,24'`."),
        ("Give --x-column 2 --y-column 1.", "Give `x_column='2'` `y_column='1'`."),
        ("Try --missing-code 999 or --missing-code NA.", "Try `missing_code=999` or `missing_code='NA'`."),
    ],
)
def test_a_warning_names_keywords_and_its_note_keeps_the_flags(text, expected):
    with pytest.warns(TerrakinWarning) as issued:
        assert warn(text).text == text
    assert [str(each.message) for each in issued] == [expected]


def test_a_listener_hears_a_whole_run_and_nothing_after_it(quick_fit, capsys, tmp_path):
    heard = []
    with listening(heard.append):
        quick_fit(terms=(), max_draws=10, out=tmp_path)
    emit(Status("too late"))
    progress = [event for event in heard if isinstance(event, Progress)]
    stages = list(dict.fromkeys(event.stage for event in progress))
    assert [stage for stage in stages if stage in ("sampling", "writing")] == ["sampling", "writing"]
    assert all(0 <= event.fraction <= 1 for event in progress)
    assert "Sampling should take" in " ".join(event.text for event in heard if isinstance(event, Status))
    assert Status("too late") not in heard
    assert capsys.readouterr() == ("", "")
