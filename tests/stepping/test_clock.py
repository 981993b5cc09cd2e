import numpy as np
import pytest

from merton_gpu.backends.base import AMOUNTS, CLOCK_COLUMNS, LAG_SIZE, STEP_SIZE
from merton_gpu.space.assembly import Place
from merton_gpu.stepping.clock import PeriodTimes, Timetable, fill_clocks, takes_jump
from merton_gpu.support import records
from merton_gpu.support.records import Range


def clock_of(periods, grading, passes=1, stride=1, obstacle=()):
    rows = passes + sum(period.share for period in periods) * passes * (passes + 1) // 2
    timetables = records.table([Timetable(Range(0, len(periods)), Range(), grading, 1, passes, stride, 0)])
    places, clock = records.blank(Place, 1), np.zeros((rows, CLOCK_COLUMNS))
    places["has_obstacle"] = len(obstacle) > 0
    fill_clocks(timetables, records.table(periods), np.zeros(0), places, np.ravel(obstacle), clock)
    return clock


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_steps_that_share_a_jump_product_still_integrate_a_line_exactly(stride):
    table = clock_of([PeriodTimes(0.0, 1.0, 11, 0)], -2.5, stride=stride)
    times = np.append(0, table[:, STEP_SIZE].cumsum())
    for step in range(1, 11):
        older, newer = [times[index] for index in range(step + 1) if takes_jump(index, stride)][-2:]
        integral = table[step, STEP_SIZE] * newer + 0.5 * table[step, LAG_SIZE] * (newer - older)
        assert integral == pytest.approx(0.5 * (times[step + 1] ** 2 - times[step] ** 2), rel=1e-12)


@pytest.mark.parametrize("date", [0.25, 0.999])
@pytest.mark.parametrize("grading", [0.0, 0.7, -2.5])
def test_every_pass_lands_on_the_dates_and_knows_the_obstacle_there(grading, date):
    periods, growth = (
        [PeriodTimes(0.0, date, 1, 0), PeriodTimes(date, 1.0, 3, 1)],
        np.array([[1.0, 2, 3, 4], [-1, 0, 5, 1]]),
    )
    table = clock_of(periods, grading, passes=2, obstacle=[np.full(4, 2.0), *growth])
    for first, rows in enumerate(np.split(table, [5]), start=1):
        steps, ends = rows[:-1, STEP_SIZE], rows[:-1, STEP_SIZE].cumsum()
        assert (steps > 0).all()
        np.testing.assert_allclose(ends[[first - 1, -1]], (date, 1), rtol=1e-14)
        early = np.minimum(ends, date)
        grown = np.column_stack([early, ends - early]) @ growth
        np.testing.assert_allclose(rows[:-1, AMOUNTS:], 2 * np.exp(grown), rtol=1e-14)
        np.testing.assert_allclose(rows[first + 1 : -1, LAG_SIZE], steps[first + 1 :] ** 2 / steps[first:-1])
        np.testing.assert_allclose(rows[-1, LAG_SIZE], 1 / steps[-1])
