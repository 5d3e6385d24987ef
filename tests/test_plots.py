"""Each plot returns its figure, and draws the numbers that it should."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simulate, table

import missreg
from missreg import plot

pytest.importorskip("matplotlib").use("agg")
from matplotlib import pyplot  # noqa: E402

AIR = table("airquality")
FIT = missreg.ols("Ozone ~ Solar.R + Wind", AIR).fit()
SINGLE = {
    "patterns": (AIR,),
    "matrix": (AIR,),
    "margin": (AIR, "Solar.R", "Ozone"),
    "residuals": (FIT,),
    "qq": (FIT,),
    "convergence": (FIT,),
    "overimputation": (FIT, "Ozone"),
    "densities": (FIT, "Ozone"),
}


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", SINGLE)
def test_draws_on_the_given_axes(name):
    figure, ax = pyplot.subplots()
    assert getattr(plot, name)(*SINGLE[name], ax=ax) is figure and ax.has_data()
    assert pyplot.get_fignums() == [figure.number]


def test_the_numbers_drawn():
    assert_allclose(
        plot.matrix(AIR, sort_by="Temp").axes[0].images[0].get_array(),
        AIR.sort_values("Temp", kind="stable").isna(),
    )
    assert [t.get_text() for t in plot.patterns(AIR).axes[0].get_yticklabels()] == [
        "111",
        "35",
        "5",
        "2",
    ]
    assert [
        len(c.get_offsets()) for c in plot.margin(AIR, "Solar.R", "Ozone").axes[0].collections
    ] == [111, 35, 5]
    points = np.ma.vstack([c.get_offsets() for c in plot.residuals(FIT).axes[0].collections])
    assert_allclose(np.sort(points[:, 1].compressed()), np.sort(FIT.resid.dropna()))
    title = (
        plot.overimputation(missreg.ols("y ~ x + z", simulate(0, 2000)).fit(), "z")
        .axes[0]
        .get_title()
    )
    assert 88 <= int(title[:2]) <= 92


def test_panels():
    path = FIT.sensitivity("Ozone", [-100, 0, 100], m=3)
    assert (
        len(plot.tipping_point(path).axes)
        == len(plot.comparison(FIT.compare_methods(m=2)).axes)
        == 2
    )
    _, ax = pyplot.subplots()
    plot.tipping_point(path, terms="Wind", ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), path.table.loc["Wind"].estimate)
    with pytest.raises(missreg.MissregError, match="2 panels"):
        plot.densities(FIT, ax=ax)


def test_other_models_and_odd_names():
    data = simulate(0).rename(columns={"x": r"cost in $\oops$"})
    results = missreg.logit(r"b ~ `cost in $\oops$` + g", data).fit()
    mixed = missreg.mixedlm("y ~ base + (1 | id)", table("trial")).fit()
    figures = [
        f(r) for f in (plot.residuals, plot.densities, plot.convergence) for r in (results, mixed)
    ]
    for figure in [*figures, plot.qq(mixed), plot.patterns(data)]:
        figure.canvas.draw()
        assert figure.axes[0].has_data()
    with pytest.raises(missreg.MissregError, match="normal, uncensored"):
        plot.qq(results)


def test_mixture_density_integrates_to_one():
    results = missreg.mixture("velocity", table("galaxies"), components=3).fit()
    x, density = plot.mixture(results).axes[0].lines[0].get_data()
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1, abs=1e-3)
