from terrakin.runtime.notes import Progress, Status, emit, listening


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
