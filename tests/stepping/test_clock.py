import numpy as np
import pytest

from merton_gpu.backends.base import AMOUNTS, LAG_SIZE, STEP_SIZE
from merton_gpu.stepping.clock import Timetable, clock_table, takes_jump


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_steps_that_share_a_jump_product_still_integrate_a_line_exactly(stride):
    timetable = Timetable(np.array([[0.0, 1.0]]), ((11,),), np.array([-2.5]), stride)
    table = clock_table(timetable, None)[:, 0]
    times = np.append(0, table[:, STEP_SIZE].cumsum())
    for step in range(1, 11):
        older, newer = [times[index] for index in range(step + 1) if takes_jump(index, stride)][-2:]
        integral = table[step, STEP_SIZE] * newer + 0.5 * table[step, LAG_SIZE] * (newer - older)
        assert integral == pytest.approx(0.5 * (times[step + 1] ** 2 - times[step] ** 2), rel=1e-12)


@pytest.mark.parametrize("grading", [0.0, 0.7, -2.5])
def test_every_pass_lands_on_the_dates_and_knows_the_obstacle_there(grading):
    dates, passes = np.array([[0.0, 0.25, 1.0], [0.0, 0.999, 1.0]]), ((1, 3), (2, 6))
    table = clock_table(Timetable(dates, passes, np.full(2, grading)), lambda times: times[..., None] * [1, 2, 3])
    for rows, (first, _) in zip(np.split(table, [5]), passes, strict=True):
        steps, ends = rows[:-1, :, STEP_SIZE], rows[:-1, :, STEP_SIZE].cumsum(axis=0)
        assert (steps > 0).all()
        np.testing.assert_allclose(ends[[first - 1, -1]], dates.T[1:], rtol=1e-14)
        np.testing.assert_allclose(rows[:-1, :, AMOUNTS:], ends[..., None] * [1, 2, 3], rtol=1e-14)
        np.testing.assert_allclose(rows[first + 1 : -1, :, LAG_SIZE], steps[first + 1 :] ** 2 / steps[first:-1])
        np.testing.assert_allclose(rows[-1, :, LAG_SIZE], 1 / steps[-1])
