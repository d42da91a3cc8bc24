from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import terrakin as tk
from terrakin.cli import main
from terrakin.errors import ON_COMMAND_LINE

matplotlib.use("agg")  # or Windows and macOS would open a window for each plot
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of third-party data, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party validation data is not at ../shared/data")
    return folder


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A simulated data set that is quick to sample."""
    return tk.simulate(tmp_path_factory.mktemp("small"), populations=8, individuals=10, loci=120, seed=1)


@pytest.fixture(scope="session")
def small_counts(small):
    return tk.read_counts(small.genotypes, small.samples)


@pytest.fixture(scope="session")
def quick_fit(small, small_counts):
    """`fit` on the small data set, in this process, cut off long before it converges."""

    def fit(counts=small_counts, samples=small.samples, terms=small.terms, **options):
        defaults = {"chains": 2, "max_draws": 40, "jobs": 1, "progress": False}
        with pytest.warns(tk.TerrakinWarning) as caught:
            result = tk.fit(counts, samples, terms, **defaults | options)
        assert any("did not converge" in str(warning.message) for warning in caught)
        return result

    return fit


@pytest.fixture(scope="session")
def quick_result(quick_fit):
    return quick_fit()


@pytest.fixture
def terrakin(capsys):
    """Run a command in this process, and return its exit status and all that it printed."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def on_command_line():
    """Errors name flags, as they do for a part of the command line that a test calls directly."""
    token = ON_COMMAND_LINE.set(True)
    yield
    ON_COMMAND_LINE.reset(token)
