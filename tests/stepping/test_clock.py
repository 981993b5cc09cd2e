import numpy as np
import pytest

from merton_gpu.backends.base import AMOUNTS, LAG_SIZE, STEP_SIZE
from merton_gpu.stepping.clock import Timetable, clock_table, takes_jump
from merton_gpu.stepping.script import Period, Script


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_steps_that_share_a_jump_product_still_integrate_a_line_exactly(stride):
    timetable = Timetable(np.array([[0.0, 1.0]]), ((11,),), np.array([-2.5]))
    table = clock_table(timetable, stride, None)[:, 0]
    times = np.append(0, table[:, STEP_SIZE].cumsum())
    for step in range(1, 11):
        older, newer = [times[index] for index in range(step + 1) if takes_jump(index, stride)][-2:]
        integral = table[step, STEP_SIZE] * newer + 0.5 * table[step, LAG_SIZE] * (newer - older)
        assert integral == pytest.approx(0.5 * (times[step + 1] ** 2 - times[step] ** 2), rel=1e-12)


@pytest.mark.parametrize("grading", [0.0, 0.7, -2.5])
def test_every_pass_lands_on_the_dates_and_knows_the_obstacle_there(grading):
    dates, passes = np.array([[0.0, 0.25, 1.0], [0.0, 0.999, 1.0]]), ((1, 3), (2, 6))
    growth = np.tile([[1.0, 2, 3], [-1, 0, 5]], (2, 1, 1))
    timetable = Timetable(dates, passes, np.full(2, grading), Script((Period(), Period(interval=1))))
    table = clock_table(timetable, 1, (np.full((2, 3), 2.0), growth))
    for rows, (first, _) in zip(np.split(table, [5]), passes, strict=True):
        steps, ends = rows[:-1, :, STEP_SIZE], rows[:-1, :, STEP_SIZE].cumsum(axis=0)
        assert (steps > 0).all()
        np.testing.assert_allclose(ends[[first - 1, -1]], dates.T[1:], rtol=1e-14)
        early = np.minimum(ends, dates[:, 1])[..., None]
        grown = early * growth[:, 0] + (ends[..., None] - early) * growth[:, 1]
        np.testing.assert_allclose(rows[:-1, :, AMOUNTS:], 2 * np.exp(grown), rtol=1e-14)
        np.testing.assert_allclose(rows[first + 1 : -1, :, LAG_SIZE], steps[first + 1 :] ** 2 / steps[first:-1])
        np.testing.assert_allclose(rows[-1, :, LAG_SIZE], 1 / steps[-1])
